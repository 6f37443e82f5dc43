"""X-means (Pelleg and Moore, 2000): k-means that splits a cluster while the BIC improves."""

import math

import numpy as np
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from enaam.scenario.series import Array

Labels = NDArray[np.int64]
# With fewer points, a split has one degree of freedom left for its variance and always wins.
_FEWEST_TO_SPLIT = 4
_LEAST_VARIANCE = 1e-12


def xmeans(points: Array, most: int, seed: int = 0) -> Labels:
    """Each row's cluster, numbered from 0, in the best model found of at most `most` clusters.

    Each round makes the one split that its own cluster's BIC favours most, and then refines all
    centres together. It stops when no cluster gains by a split.
    """
    with threadpool_limits(1):  # Threads reorder sums, and crawl on a busy machine.
        return _grow(points, most, seed)


def _grow(points: Array, most: int, seed: int) -> Labels:
    labels = best = np.zeros(len(points), dtype=np.int64)
    while (count := int(labels.max()) + 1) < most:
        clusters = [points[labels == label] for label in range(count)]
        splits = [_split(cluster, seed) for cluster in clusters]
        chosen = max(range(count), key=lambda label: splits[label][0])
        gain, halves = splits[chosen]
        if gain <= 0:
            break
        kept = [cluster.mean(axis=0) for label, cluster in enumerate(clusters) if label != chosen]
        labels, _ = _fit(points, KMeans(count + 1, init=np.vstack([*kept, halves]), n_init=1))
        if labels.max() < count:
            break
        if bic(points, labels) > bic(points, best):
            best = labels
    return best


def bic(points: Array, labels: Labels) -> float:
    """The Bayesian information criterion of a clustering. Higher is better.

    The model is spherical Gaussians with one variance.
    """
    (total, dimensions), sizes = points.shape, np.bincount(labels)
    centres = np.array([points[labels == label].mean(axis=0) for label in range(len(sizes))])
    freedom = dimensions * max(total - len(sizes), 1)
    variance = max(float(((points - centres[labels]) ** 2).sum()) / freedom, _LEAST_VARIANCE)
    likelihood = float(sizes @ np.log(sizes / total))
    likelihood -= (total * dimensions * math.log(2 * math.pi * variance) + freedom) / 2
    return float(likelihood - len(sizes) * (dimensions + 1) / 2 * math.log(total))


def _split(points: Array, seed: int) -> tuple[float, Array]:
    """What a split in two adds to the BIC, and the two centres."""
    if len(points) < _FEWEST_TO_SPLIT or points.var(axis=0).max() < _LEAST_VARIANCE:
        return -math.inf, points[:0]
    labels, centres = _fit(points, KMeans(2, n_init=10, random_state=seed))
    return bic(points, labels) - bic(points, np.zeros_like(labels)), centres


def _fit(points: Array, model: KMeans) -> tuple[Labels, Array]:
    labels = np.unique(model.fit_predict(points), return_inverse=True)[1]
    return labels.astype(np.int64), model.cluster_centers_
