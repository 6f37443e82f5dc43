"""A site list that changes, and machines that have different versions of it."""

import logging
from dataclasses import replace

import pytest
from helpers.stage import Pair, said
from hypothesis import given, settings
from hypothesis import strategies as st
from support import network_of, row_of_sites, scenario_of
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.controller.agent import Controller
from enaam.lab.chaos.harness import Harness
from enaam.lab.trial import Trial
from enaam.model.errors import InputError
from enaam.model.server import Server
from enaam.scenario.loading.clusters import pin_clusters
from enaam.scenario.loading.network import load_network

GRID = {f"s{n}": (45 + n // 6 * 0.002, 9 + n % 6 * 0.003) for n in range(24)}


def write(folder, sites=GRID, keys=""):
    rows = "".join(f"{name},{lat},{lon}\n" for name, (lat, lon) in sites.items())
    (folder / "sites.csv").write_text(f"site,lat,lon\n{rows}")
    (folder / "net.toml").write_text(f'[sites]\nfile = "sites.csv"\n{keys}')
    return folder / "net.toml"


@pytest.fixture(scope="module")
def pinned(tmp_path_factory):
    network = load_network(path := write(tmp_path_factory.mktemp("pinned")))
    pin_clusters(network, print)
    return path.parent, network.cluster_of


@settings(max_examples=25)
@given(
    st.sets(st.sampled_from(list(GRID)), max_size=12),
    st.sampled_from(list(GRID)),
    st.integers(0, 12),
)
def test_no_change_to_the_list_moves_another_site(pinned, removed, renamed, added):
    folder, before = pinned
    sites = {
        ("new" if name == renamed else name): at for name, at in GRID.items() if name not in removed
    }
    sites |= {f"a{n}": (45.001 + n * 0.001, 9.001) for n in range(added)}
    after = load_network(write(folder, sites)).cluster_of
    assert after.keys() == sites.keys()
    assert all(after[name] == before[name] for name in after.keys() & before.keys())
    assert after.get("new", before[renamed]) == before[renamed]


def test_logins_and_their_rights_stay_when_a_site_goes(tmp_path):
    def configured(sites):
        command = ["broker", "config", str(write(tmp_path, sites)), "--out", str(tmp_path / "out")]
        assert CliRunner().invoke(app, command).exit_code == 0
        files = [*(tmp_path / "out/passwords").iterdir(), tmp_path / "out/mosquitto.acl"]
        return {path.name: path.read_text() for path in files}

    before, after = configured(GRID), configured({k: at for k, at in GRID.items() if k != "s0"})
    commands = [
        [
            line
            for line in each.pop("mosquitto.acl").splitlines()
            if "/control/" in line and "/s0/" not in line
        ]
        for each in (before, after)
    ]
    assert commands[0] == commands[1] != []
    assert before == after


def test_other_keys_or_a_damaged_file_are_not_ignored(tmp_path):
    done = CliRunner().invoke(app, ["check", str(write(tmp_path)), "--pin-clusters"])
    assert "Pinned the clusters" in done.output
    assert len(load_network(write(tmp_path, keys="clusters = 2\n")).clusters) == 2
    (tmp_path / "net.clusters.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="delete it"):
        _ = load_network(write(tmp_path)).clusters


def test_the_version_follows_the_content_and_not_its_layout(tmp_path):
    def version(sites=GRID, keys=""):
        return load_network(write(tmp_path, sites, keys)).version

    usual = version()
    assert (
        version(dict(reversed(GRID.items())), "# A comment.\n[prices]\nfile = 'p.csv'\n") == usual
    )
    changes = "range_m = 400\n", "[battery]\nlow = 0.4\n", "[equipment.sites.s1]\nlive = true\n"
    others = {version(GRID | {"s0": (45, 9.0001)}), *(version(keys=keys) for keys in changes)}
    assert len(others | {usual}) == 5


@pytest.mark.parametrize(
    ("neighbours", "hardware", "role", "words"),
    [
        ({"s0": (), "s1": ()}, {}, "bs", "no such host in range"),
        ({"s0": ("s1",), "s1": ()}, {}, "bs", "no longer asked to"),
        (
            None,
            {"server": Server(rates_mb_s=(3.0, 7.0))},
            "hypervisor",
            "outside the server's limits",
        ),
    ],
)
def test_a_plan_that_a_site_turns_down_is_not_repeated(
    caplog, monkeypatch, neighbours, hardware, role, words
):
    newer = scenario_of(replace(network_of(row_of_sites(2)), version="new"), 0.1, history_steps=3)
    older = replace(network_of(row_of_sites(2, **hardware)), version="old")
    older = replace(older, neighbours=neighbours or older.neighbours)
    harness = Harness(Trial(replace(newer, network=older), Pair), Trial(newer, Pair).setups())
    build = Controller.__init__
    monkeypatch.setattr(
        Controller,
        "__init__",
        lambda self, setup, env: build(self, setup, replace(env, network=newer.network)),
    )
    with caplog.at_level(logging.WARNING):
        harness.run()
    asked = [
        at
        for at, body in said(harness, "controller:c1", f"control/s0/{role}")
        if body.get("action") != "wake"
    ]
    assert asked
    assert max(asked) < 45
    assert words in caplog.text
    assert "bs:s0: has version old of the scenario, and its controller new" in caplog.text
    assert caplog.text.count("s0 has version old of the scenario, and this controller new") == 1
