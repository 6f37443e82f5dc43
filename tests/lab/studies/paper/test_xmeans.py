import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from enaam.lab.studies.paper.xmeans import bic, xmeans


def blobs(count, dimensions, each, seed=0):
    random = np.random.default_rng(seed)
    truth = np.repeat(np.arange(count), each)
    centres = random.uniform(0, 1, (count, dimensions))
    return centres[truth] + random.normal(0, 0.02, (len(truth), dimensions)), truth


@pytest.mark.parametrize(
    ("count", "dimensions", "each"), [(1, 48, 40), (2, 48, 6), (4, 48, 25), (7, 48, 20), (3, 5, 80)]
)
def test_it_finds_a_known_number_of_clusters_and_their_members(count, dimensions, each):
    points, truth = blobs(count, dimensions, each)
    labels = xmeans(points, 10)
    assert set(labels) == set(range(count))
    assert len(set(zip(labels, truth, strict=True))) == count


def test_it_stops_at_its_limit():
    assert len(set(xmeans(blobs(6, 48, 10)[0], 4))) == 4


def test_the_bic_is_the_gaussian_likelihood_less_its_penalty():
    points, labels = blobs(2, 3, 10)
    errors = points - np.array([points[labels == k].mean(axis=0) for k in (0, 1)])[labels]
    variance = (errors**2).sum() / (3 * 18)
    likelihood = multivariate_normal(np.zeros(3), variance).logpdf(errors).sum() + 20 * np.log(0.5)
    parameters = 1 + 2 * 3 + 1  # A weight, two centres and the variance.
    assert bic(points, labels) == pytest.approx(likelihood - parameters / 2 * np.log(20))


@settings(max_examples=20)
@given(st.lists(st.tuples(*[st.sampled_from([0.0, 0.5, 1.0])] * 2), min_size=1, max_size=12))
def test_repeated_points_stay_together_and_no_cluster_is_empty(rows):
    labels = xmeans(np.array(rows), 5).tolist()
    assert set(labels) == set(range(max(labels) + 1))
    assert len(set(zip(rows, labels, strict=True))) == len(set(rows))
