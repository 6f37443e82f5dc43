"""The plant tells an agent no more than a real radio could."""

import json
from dataclasses import replace
from datetime import datetime

import pytest
from helpers.stage import Pair
from support import audit, network_of, row_of_sites, scenario_of, shared

from enaam.lab.chaos.campaign import Campaign
from enaam.lab.chaos.harness import Harness
from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.scenario.loading.load import load_scenario


def readings(record, role, site):
    """Each telemetry message, with the ledger's rows of the step that it describes."""
    timing = record.network.timing
    for packet in record.sent[f"{role}:{site}"]:
        if packet.topic.endswith("/telemetry"):
            body = json.loads(packet.payload)
            step = timing.step_index(datetime.fromisoformat(body["time"]).timestamp()) - 1
            if 0 <= step < len(record.steps):
                yield body, record.steps[step][1]


@pytest.mark.parametrize("seed", range(25))
def test_offered_is_a_true_measurement_or_is_left_out_whatever_the_faults(seed):
    trial = Campaign("enaam").trial(seed)
    # A clock that jumps can label a reading with the step beside its own.
    trial = replace(trial, faults=tuple(f for f in trial.faults if f.kind != "skew"))
    record = Harness(trial).run()
    for site in record.network.sites:
        for body, rows in readings(record, "bs", site):
            if "offered" in body:
                assert [row.site for row in rows.values() if row.host == site] == [site]
                assert body["offered"] == pytest.approx(min(rows[site].offered, 1), abs=1e-4)


def test_a_host_reports_how_busy_it_was_and_its_server_reports_no_work():
    network = replace(network_of(row_of_sites(2)), guest_cost=2.0)
    load = [[0.2, 0.1], [0.2, 0.1], [0.5, 0.25], [0.5, 0.25]]
    record = Harness(Trial(scenario_of(network, load, steps=4), Pair)).run()
    host, guest = ([body for body, _ in readings(record, "bs", site)] for site in ("s1", "s0"))
    assert [body["carried"] for body in host] == [0.5, 0.5, 1.0]
    assert not any("offered" in body for body in host + guest)
    assert not any(
        body.keys() & {"demand", "served"} for body, _ in readings(record, "hypervisor", "s1")
    )
    assert [rows["s1"].carried for _, rows in record.steps[1:3]] == pytest.approx([0.3, 0.6])


def test_a_policy_still_finds_a_load_for_a_site_that_sleeps_or_hosts():
    seen = []

    class Watching(Pair):
        def handoffs(self, now):
            seen.append({site: view.offered for site, view in now.sites.items()})
            return super().handoffs(now)

    scenario = scenario_of(network_of(row_of_sites(2)), [0.2, 0.1], steps=9, history_steps=3)
    record = Harness(Trial(scenario, Watching)).run()
    assert record.steps[-1][1]["s0"].host == "s1"
    assert seen == [pytest.approx({"s0": 0.2, "s1": 0.1})] * 3


@pytest.mark.parametrize("policy", ["enaam-plus", "rules"])
def test_the_audit_accepts_a_run_with_a_guest_cost(tmp_path, policy):
    case = shared("cases/milan/scenario.toml")
    for table in case.parent.glob("*.csv"):
        (tmp_path / table.name).symlink_to(table)
    path = tmp_path / "scenario.toml"
    path.write_text(case.read_text().replace("[sites]", "[sites]\nguest_cost = 1.5"))
    totals = simulate(Trial(load_scenario(path, 0.4), policy), tmp_path / "out")["totals"]
    checked = audit(path, tmp_path / "out")
    assert checked["asleep_share"] > 0.1
    assert checked["edge_served"] == pytest.approx(totals["edge_served"], abs=2e-5)
