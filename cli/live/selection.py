"""What the live commands' options refer to."""

import os
from collections.abc import Sequence
from pathlib import Path

from enaam.agents.live.rescue import rescue
from enaam.model.errors import InputError
from enaam.runtime.clock import Clock
from enaam.runtime.install import needs_full_install
from enaam.runtime.process import call_in_child
from enaam.runtime.store import FileStore
from enaam.scenario.ids import wire_id
from enaam.scenario.loading.network import load_network
from enaam.scenario.network import Clusters, Network
from enaam.scenario.notices import quote, some, suggest


def known(kind: str, names: Sequence[str], choices: Sequence[str]) -> list[str]:
    """The ids of the sites or clusters that an option names, in order and without repeats.

    `kind` is the option's name. A name that is not among `choices` raises `InputError`.
    """
    for name in names:
        if wire_id(name) not in choices:
            hint = suggest(name, choices) or f" There are {some(choices)}."
            raise InputError(f"--{kind}: the scenario has no {kind} {quote(name)}.{hint}")
    return list(dict.fromkeys(map(wire_id, names)))


def chosen_sites(
    scenario: Path | None,
    network: Network,
    sites: Sequence[str] | None,
    clusters: Sequence[str] | None,
) -> list[str]:
    """The ids of the sites that `--site` or `--cluster` selects. Exactly one must be given."""
    if sites and not clusters:
        return known("site", sites, list(network.sites))
    if sites or not clusters:
        raise InputError(f"give either --site or --cluster. The sites are {some(network.sites)}.")
    # Clustering loads scikit-learn, which must not stay in a site's process.
    members: Clusters = call_in_child(f"{__name__}:_clusters", scenario)
    return [site for each in known("cluster", clusters, list(members)) for site in members[each]]


def _clusters(scenario: Path | None) -> Clusters:
    network = load_network(scenario)
    with needs_full_install("--cluster, with no cluster column in the sites file,"):
        return network.clusters


def state_folder(state: Path | None, network: Network) -> Path:
    """The folder that `--state` names, or else `enaam/NETWORK` in the user's XDG state folder."""
    return state or _default_home() / network.name


def state_folders(state: Path | None) -> list[Path]:
    """With no scenario to name a network: the folder of `--state`, or every default one."""
    return [state] if state else sorted(_default_home().glob("*/"))


async def rescue_sites(state: Path | None, sites: Sequence[str] | None) -> None:
    """`rescue` in each of the `state_folders`."""
    await rescue(state_folders(state), Clock(), [wire_id(site) for site in sites or ()])


def _default_home() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "enaam")


def open_store(folder: Path) -> FileStore:
    """The store in `folder`, which is made if need be. Raises `InputError` unless writable."""
    try:
        store = FileStore(folder)
    except OSError as error:
        why = error.strerror
    else:
        if os.access(folder, os.W_OK | os.X_OK):
            return store
        why = "Permission denied"
    raise InputError(f"{folder}: cannot keep state here ({why}). Give another --state.")
