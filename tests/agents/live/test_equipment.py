import re
import sys

import pytest
from helpers.mast import table, write_scenario
from helpers.stand_ins import RADIO_OPTIONS
from support import ROOT

from enaam.agents.live.equipment import equip
from enaam.model.errors import InputError
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore
from enaam.scenario.equipment import load_equipment
from enaam.scenario.loading.network import load_network

RADIO = table("equipment.radio", driver="commands", **RADIO_OPTIONS)
LOAD = table("equipment.load", driver="pm-files", folder="pm/{site}")
ENERGY = table("equipment.energy", driver="sunspec", host="127.0.0.1", unit=3)
SERVER = table("equipment.server", driver="libvirt", uri="test:///default", pool=["e*"])
ALL = RADIO + LOAD + ENERGY + SERVER
LIVE = table("equipment.sites.a", live=True)


def equipped(folder, text):
    path = write_scenario(folder, text)
    network = load_network(path)
    equipment = load_equipment(path, network)
    return equip(["a"], network, equipment, Clock(), FileStore(folder), lambda sites: {})[0]


def test_a_site_adds_to_the_shared_table_and_is_in_shadow_mode_by_default(tmp_path):
    found = equipped(tmp_path, ALL + table("equipment.sites.a.energy", port=1502))
    assert found.shadow
    assert (found.drivers["energy"].options.port, found.drivers["energy"].options.unit) == (1502, 3)
    assert found.drivers["load"].options.folder == "pm/a"


def test_a_live_site_never_sleeps_on_a_simulated_neighbour(tmp_path):
    assert equipped(tmp_path, ALL + LIVE).network.can_host("b", "a")
    played = "".join(table(f"equipment.sites.b.{k}", driver="simulated") for k in ("radio", "load"))
    assert not equipped(tmp_path, ALL + LIVE + played).network.can_host("b", "a")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("equipment", live=True), "live is set for each site"),
        (table("equipment.enrgy", driver="venus"), "Did you mean 'energy'"),
        (table("equipment.sites.zz", live=True), "'zz' is not a site"),
        (table("equipment.sites.a", live="no"), "true or false"),
        (table("equipment", radio="commands"), "must be a table"),
        (table("equipment.energy", host="h"), "names no driver"),
        (table("equipment.energy", driver="sunspek"), "Did you mean 'sunspec'"),
        (table("equipment.energy", driver="libvirt"), "is no energy driver"),
        (table("equipment.energy", driver="sunspec"), "host is missing"),
        (ENERGY + "prot = 1", "Did you mean 'port'"),
        (RADIO, "needs a load driver"),
        (RADIO + LOAD + LIVE, "energy and server would be simulated"),
        (LOAD + table("equipment.radio", driver="commands", state="get state"), "valid list"),
        (re.sub("wake = .*", "", ALL) + LIVE, "needs both sleep and wake"),
        (LOAD + RADIO.replace("{until}", "") + "wake_timer = true", "must set the timer"),
        (SERVER.replace("e*", "*"), "could match any VM"),
        (
            table("equipment.energy", driver="venus", url="mqtt://u:p@h", portal_id="1"),
            "password_f",
        ),
    ],
)
def test_a_mistake_names_the_file_and_the_remedy(tmp_path, text, words):
    with pytest.raises(InputError, match=rf"scenario\.toml: .*{words}"):
        equipped(tmp_path, text)


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libvirt", None)
    monkeypatch.delitem(sys.modules, "enaam.agents.drivers.vm_pool", raising=False)
    with pytest.raises(InputError, match=r"pip install '\.\[libvirt\]'"):
        equipped(tmp_path, SERVER)


async def test_the_driver_in_the_manual_loads_through_its_entry_point(tmp_path, monkeypatch):
    manual = (ROOT / "docs/drivers.md").read_text()
    (tmp_path / "acme.py").write_text(re.search(r"```python\n(.*?)```", manual, re.S)[1])
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    (tmp_path / "acme-1.dist-info/entry_points.txt").write_text(
        "[enaam.drivers]\nacme = acme:FileLoad\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a.txt").write_text("0.25")
    found = equipped(tmp_path, RADIO + table("equipment.load", driver="acme", path="{site}.txt"))
    assert (await found.drivers["load"].read()).share == 0.25
