"""Who may read and write which topics, and each one's password."""

import os
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from enaam.broker.client.access import read_password
from enaam.model.errors import InputError
from enaam.protocols.topics import Topics
from enaam.scenario.network import Network

PASSWORD_BYTES = 24


@dataclass(frozen=True)
class BrokerAccount:
    """A broker user, with the MQTT topic filters that it may read and write."""

    user: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]


def accounts_of(network: Network, gateways: bool = False) -> list[BrokerAccount]:
    """A network's accounts: runner, viewer, operator, and one for each controller and site.

    `gateways` adds one for each cluster, with the rights of all its sites. No id contains a dot, so
    no site can take another account's name.
    """
    topics = Topics(network.name)
    everything = (f"{topics.prefix}/#",)
    accounts = [
        BrokerAccount("runner", everything, everything),
        BrokerAccount("viewer", everything, ()),
    ]
    accounts.append(BrokerAccount("operator", everything, (topics.override("+", "operator"),)))
    for cluster, members in network.clusters.items():
        accounts.append(_controller(network, cluster))
        if gateways:
            accounts.append(_sites(f"gateway.{cluster}", topics, members))
    return accounts + [_sites(f"site.{site}", topics, [site]) for site in network.sites]


def _sites(user: str, topics: Topics, sites: Sequence[str]) -> BrokerAccount:
    """An account that writes these sites' topics, and also reads what is addressed to them.

    The doctor reads the controllers' status, for their version of the scenario.
    """
    own = _under(topics, sites)
    commands = (topics.control(site, "+") for site in sites)
    handoffs = (topics.handoff("+", site) for site in sites)
    holds = (topics.override(site, "+") for site in sites)
    reads = (*own, *commands, *handoffs, *holds, topics.cluster_status("+"))
    return BrokerAccount(user, reads, writes=own)


def _controller(network: Network, cluster: str) -> BrokerAccount:
    """An account that commands a cluster's sites, and reads them and their neighbours."""
    topics, members = Topics(network.name), network.clusters[cluster]
    own = f"{topics.prefix}/cluster/{cluster}/#"
    watched = sorted(set(members).union(*(network.neighbours[site] for site in members)))
    return BrokerAccount(
        f"controller.{cluster}",
        reads=(own, *_under(topics, watched), *(topics.override(s, "operator") for s in members)),
        writes=(
            own,
            *(topics.control(site, "+") for site in members),
            *(topics.override(site, "controller") for site in members),
        ),
    )


def _under(topics: Topics, sites: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{topics.prefix}/site/{site}/#" for site in sites)


def ensure_passwords(folder: Path, users: Iterable[str]) -> dict[str, str]:
    """Each user's password from the file `folder`/USER, which is generated if it is missing."""
    folder.mkdir(mode=0o700, exist_ok=True)
    owners: dict[str, str] = {}
    for user in users:
        path = folder / user
        if not path.exists():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(secrets.token_hex(PASSWORD_BYTES) + "\n")
        # Also catches ids that differ only in case, on a file system that ignores case.
        other = owners.setdefault(read_password(path), user)
        if other != user:
            raise InputError(f"{path}: {other} has the same password: give each its own file")
    return {user: password for password, user in owners.items()}
