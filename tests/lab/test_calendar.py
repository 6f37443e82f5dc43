"""Each kind of hold through the agents, and the audit trail that they leave."""

import logging
import shlex
from dataclasses import replace

import numpy as np
import pytest
from helpers.plans import played, usual_load, write_case
from helpers.stage import Pair, radio, rows, said
from hypothesis import given
from hypothesis import strategies as st
from support import START_S, network_of, row_of_sites, scenario_of

from enaam.lab.chaos.harness import Harness
from enaam.lab.faults.file import Fault
from enaam.lab.trial import Trial
from enaam.model.battery import Battery
from enaam.model.errors import InputError
from enaam.model.generator import Generator
from enaam.protocols.messages import Booking
from enaam.runtime.audit import Trail
from enaam.runtime.clock import Clock
from enaam.scenario.loading.network import load_network

FLAT = "[tariff]\nprice_per_kwh = 0.2\n[battery]\ninitial = 0.3\n"


def entry(kind, begins, until=None, more=""):
    return (
        f'[[calendar]]\nkind = "{kind}"\nfrom = {begins}\n'
        + f"until = {until}\n" * bool(until)
        + more
    )


def held(kind, site, *faults, sites=None, steps=12):
    """`site` is held in steps 4 to 7."""
    hold = Booking(kind=kind, begins=START_S + 2400, until=START_S + 4800, reason="a fair")
    network = replace(network_of(sites or row_of_sites(2)), calendar={site: (hold,)})
    harness = Harness(Trial(scenario_of(network, 0.1, steps, history_steps=3), Pair, faults=faults))
    harness.run()
    return harness


def lines(caplog):
    records = (record for record in caplog.records if record.name == "enaam.audit")
    return [dict(pair.split("=", 1) for pair in shlex.split(r.getMessage())) for r in records]


def test_a_surge_on_a_named_date_is_served_in_full(tmp_path):
    def load(hour):
        return 0.7 if 24 <= hour < 27 else usual_load(hour)

    party = entry("awake", "2025-05-13T00:00:00", "2025-05-13T03:00:00")
    served = []
    for name, keys in (("unwarned", ""), ("warned", party)):
        ledger = played(tmp_path / name, keys, load=load)[2]
        served.append(ledger["edge_served"][48:54].sum() / ledger["offered"][48:54].sum())
    assert served[0] < 0.95
    assert served[1] == pytest.approx(1)
    assert "asleep" in ledger["radio"][47]
    assert "asleep" in ledger["radio"][56:60]


def test_a_site_that_is_kept_awake_still_buys_at_night(tmp_path):
    ledger = played(tmp_path, entry("awake", "2025-05-12"), days=1)[2]
    assert "asleep" not in ledger["radio"]
    assert ledger["battery_wh"][15].min() > 2000


def test_a_storm_fills_the_named_batteries_while_radios_go_on_sleeping(tmp_path):
    storm = entry("charge", "2025-05-13", more='sites = ["a", "b"]\n')
    ledger = played(tmp_path, FLAT + storm, days=3)[2]
    assert ledger["battery_wh"][47].tolist() == pytest.approx([720] * 3)
    assert np.allclose(ledger["battery_wh"][52:96], [2400, 2400, 720])
    assert "asleep" in ledger["radio"][52:60, :2]
    assert ledger["battery_wh"][-1].tolist() == pytest.approx([720] * 3)


def test_a_storm_hold_needs_no_controller():
    harness = held("charge", "s0", Fault(kind="kill", target="controller:*", at_minutes=1))
    levels_wh = np.array([row.battery_wh for row in rows(harness, "s0")])
    assert (np.diff(levels_wh) > 0).tolist() == [False] * 3 + [True] * 4 + [False] * 4


@pytest.mark.parametrize("kind", ["safe", "awake", "hands-off"])
@pytest.mark.parametrize("site", ["s0", "s1"])
def test_a_hold_on_guest_or_host_wakes_the_guest_for_its_time(kind, site):
    harness = held(kind, site)
    assert radio(harness, "s0") == "zzzzAAAAzzzz"
    assert (rows(harness, site)[6].vms.count == 27) == (kind != "safe")
    holds = [body.get("holds") for _, body in said(harness, f"bs:{site}", "telemetry")]
    assert holds[3:9] == [None, *[[kind]] * 4, None]


def test_an_agent_that_restarts_under_hands_off_writes_nothing(caplog):
    caplog.set_level(logging.INFO, "enaam")
    held("hands-off", "s0", Fault(kind="kill", target="site:s0", at_minutes=45, for_minutes=5))
    writes = [each for each in lines(caplog) if each["site"] == "s0" and each["outcome"] == "done"]
    minutes = {each["time"][11:16] for each in writes}
    assert {minute for minute in minutes if "00:40" <= minute <= "01:20"} == {"00:40", "01:20"}


def test_each_event_is_one_line_with_time_zone_site_cause_and_outcome(caplog):
    caplog.set_level(logging.INFO, "enaam")
    hardware = {"battery": Battery(initial=0.21, low=0.1), "generator": Generator(rated_w=500)}
    faults = (
        Fault(kind="grid-outage", target="site:s1", at_minutes=90, for_minutes=60),
        Fault(kind="wake-fails", target="bs:s0", at_minutes=35, for_minutes=10),
    )
    held("safe", "s1", *faults, sites=row_of_sites(2, **hardware), steps=18)
    found = lines(caplog)
    assert all(each.keys() >= {"time", "zone", "site", "cause", "outcome"} for each in found)
    seen = [(each["site"], each["event"], each["outcome"], each["cause"]) for each in found]
    for once in (
        ("s1", "hold", "in force", "the calendar: a fair"),
        ("s1", "hold", "ended", "its time or a release"),
        ("s1", "outage", "began", "the grid failed"),
        ("s1", "outage", "ended", "the grid is back"),
        ("s1", "generator", "running", "no order"),
        ("s1", "generator", "stopped", "no order"),
    ):
        assert seen.count(once) == 1, once
    for event in (
        ("s0", "plan", "told to sleep on s1"),
        ("s0", "handoff", "requested"),
        ("s1", "handoff", "granted"),
        ("s0", "sleep", "done"),
        ("s0", "wake", "failed: the radio did not wake in 20 s"),
        ("s0", "wake", "done"),
        ("s1", "recall", "recalled"),
        ("s0", "handoff", "released"),
        ("s0", "vms", "done"),
        ("s0", "self-use", "done"),
    ):
        assert event in {each[:3] for each in seen}
    assert found[-1]["time"].endswith("+00:00")


@given(st.text())
def test_no_reason_can_forge_a_line_or_a_pair(reason):
    said, log = [], logging.getLogger("enaam.audit")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "isEnabledFor", lambda level: True)
        patch.setattr(log, "info", said.append)
        Trail("a", Clock(), "UTC").note("hold", f"{reason} outcome=forged", "done")
    assert said[0].isprintable()
    keys = [pair.partition("=")[0] for pair in shlex.split(said[0])]
    assert keys == ["time", "zone", "site", "event", "cause", "outcome"]


def test_a_date_is_its_whole_local_day(tmp_path):
    path = write_case(tmp_path, entry("awake", "2025-03-29", '"2025-03-30"'))
    path.write_text(f'timezone = "Europe/Rome"\n{path.read_text()}')
    (hold,) = load_network(path).calendar["c"]
    assert (hold.begins % 86_400, hold.until - hold.begins) == (23 * 3600, 47 * 3600)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (entry("party", "2025-05-13"), r"calendar\[1\].kind .* 'awake'"),
        (entry("awake", "2025-05-13T10:00:00"), "needs an `until`"),
        (entry("awake", '"13/5"'), "no date or time"),
        (entry("awake", "2025-05-13", more='sites = ["d"]\n'), "no site"),
        (entry("awake", "2025-05-13", more="to = 2025-05-14\n"), "kind, from, until"),
        ('[calendar]\nkind = "awake"\n', "two brackets"),
    ],
)
def test_a_wrong_entry_is_named(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        load_network(write_case(tmp_path, keys))
