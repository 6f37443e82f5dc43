"""A run's controller setups, on disk: each is about 1 MB, and is needed only at a start.

The folder is open to its user alone, so the files can be pickles.
"""

import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from enaam.scenario.network import Network

if TYPE_CHECKING:
    from enaam.controller.setup import ControllerSetup


@dataclass(frozen=True)
class SetupCache(Mapping[str, "ControllerSetup"]):
    """The fitted setup of each cluster, by its id. All share `network`, which no file repeats."""

    folder: Path
    network: Network

    def put(self, setup: "ControllerSetup") -> None:
        """Write a cluster's setup to its file."""
        network = self.network

        class Pickler(pickle.Pickler):
            """Writes a reference in place of the network."""

            def persistent_id(self, value: object) -> str | None:
                return "network" if value is network else None

        with self._path(setup.cluster.id).open("wb") as file:
            Pickler(file).dump(setup)

    def __getitem__(self, cluster: str) -> "ControllerSetup":
        network = self.network

        class Unpickler(pickle.Unpickler):
            """Resolves that reference to this process's network."""

            def persistent_load(self, name: str) -> Network:
                return network

        if cluster not in network.clusters:
            raise KeyError(cluster)
        with self._path(cluster).open("rb") as file:
            setup: ControllerSetup = Unpickler(file).load()
        return setup

    def __iter__(self) -> Iterator[str]:
        return iter(self.network.clusters)

    def __len__(self) -> int:
        return len(self.network.clusters)

    def _path(self, cluster: str) -> Path:
        return self.folder / f"{cluster}.setup"
