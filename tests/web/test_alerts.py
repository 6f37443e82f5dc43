"""When alerts begin and end, and how they reach people and Prometheus."""

import asyncio
import re
import subprocess

import pytest
from helpers import recorded as say
from helpers.stand_ins import eventually
from helpers.web_server import web_server
from prometheus_client import CollectorRegistry, generate_latest
from support import ROOT, START_S, tool

from enaam.model.errors import InputError
from enaam.web.dashboard import notify
from enaam.web.dashboard.alerts import Alerts
from enaam.web.dashboard.journal import Alert, Change
from enaam.web.dashboard.metrics import Snapshot
from enaam.web.history.reader import unsent
from enaam.web.history.schema import reading
from enaam.web.history.writer import HistoryWriter

RULES = ROOT / "deploy/prometheus"
STUCK = {"bs": {"radio": "asleep", "fault": "no answer"}}
QUIET = dict.fromkeys(say.KINDS)


class Watch(say.Listener):
    def __init__(self):
        super().__init__()
        self.told, self.step = [], 0
        self.alerts = Alerts(self.monitor, self.told.extend)
        self.hear(say.layout(names={"a": "Hill top"}, scenario="v1"))

    def play(self, steps, planned=True, connected=True, stale=None, served=0.999, **roles):
        """Site `a` reports `roles`. Returns the changes, each as its kind with + or -."""
        self.told.clear()
        for _ in range(steps):
            self.step, self.now_s = self.step + 1, self.now_s + 600
            if connected:
                self.hear(*say.telemetry("a", self.step, **roles), *say.telemetry("b", self.step))
            if connected and planned:
                self.hear(say.plan(self.step, stale=stale), say.savings(self.step, served=served))
            self.alerts.review(connected)
        return [f"{'+' if each.begins else '-'}{each.alert.kind}" for each in self.told]


@pytest.mark.parametrize(
    ("kind", "trouble"),
    [
        ("stuck-asleep", STUCK),
        ("silent", QUIET),
        ("silent", {"hypervisor": None}),
        ("dark", {"bs": {"radio": "down"}}),
        ("low-battery", {"energy": {"autonomy_s": 3600.0}}),
        ("low-battery", {"energy": {"battery_wh": 200.0}}),
        ("generator-failed", {"energy": {"generator": "failed"}}),
        ("other-scenario", {"bs": {"scenario": "v2"}}),
        ("no-leader", {"planned": False}),
        ("stale-prices", {"stale": {"prices": "its data ends at midnight"}}),
    ],
)
def test_an_alert_names_the_site_and_is_told_once_at_each_end(kind, trouble):
    watch = Watch()
    assert watch.play(5) == []
    assert watch.play(20, **trouble) == [f"+{kind}"]
    assert "Hill top" in str(watch.told[0])
    registry = CollectorRegistry()
    registry.register(Snapshot(watch.monitor, True, watch.alerts))
    subject = '(site="a"|cluster="c1")'
    assert re.search(f'enaam_alert{{alert="{kind}",.*{subject}', generate_latest(registry).decode())
    assert watch.play(20) == [f"-{kind}"]


@pytest.mark.parametrize(
    "harmless",
    [
        {"steps": 2, **QUIET},
        {"steps": 4, "planned": False},
        {"steps": 9, "bs": {"radio": "asleep", "host": "b"}},
        {"steps": 9, "energy": {"autonomy_s": 600.0, "generator": "stopped"}},
    ],
)
def test_what_is_normal_wakes_nobody(harmless):
    watch = Watch()
    assert watch.play(3) + watch.play(**harmless) + watch.play(3) == []


def test_a_battery_near_its_threshold_does_not_flap_and_silence_then_means_dark():
    watch, seen = Watch(), []
    for hours in (1.9, 2.1, 1.9, 2.9, 0.2):
        seen += watch.play(1, energy={"autonomy_s": 3600 * hours})
    assert seen == ["+low-battery"]
    assert watch.play(5, **QUIET) == ["+silent", "+dark"]
    assert sorted(watch.play(1)) == ["-dark", "-low-battery", "-silent"]


def test_maintenance_excuses_a_site_for_a_day():
    watch = Watch()
    assert watch.play(9, bs={"radio": "down", "holds": ("hands-off",)}) == []
    assert watch.play(140, **QUIET) == []
    assert watch.play(10, **QUIET) == ["+silent"]


def test_maintenance_excuses_no_silence_after_its_end():
    watch = Watch()
    until = {"holds": ("hands-off",), "hands_off_until": START_S + 600 * 20}
    assert watch.play(9, bs=until) + watch.play(10, **QUIET) == []
    assert watch.play(2, **QUIET) == ["+silent"]


def test_a_lost_broker_is_one_alert_and_not_one_for_each_site():
    watch = Watch()
    assert watch.play(3) + watch.play(30, connected=False) == ["+no-broker"]
    assert watch.play(1, planned=False, **QUIET) + watch.play(3) == ["-no-broker"]


def test_the_alerts_of_a_removed_site_end():
    watch = Watch()
    watch.play(3, **STUCK)
    watch.hear(say.layout("b"))
    assert watch.play(1, **QUIET) == ["-stuck-asleep"]
    assert watch.play(2) + watch.play(9, **QUIET) == []


@pytest.mark.parametrize(("target", "told"), [(0.98, []), (0.995, ["+target-missed"])])
def test_the_target_is_the_networks_own(target, told):
    watch = Watch()
    watch.hear(say.layout(service_target=target))
    assert watch.play(60, served=0.99) == []
    assert watch.play(100, served=0.99) == told


async def test_changes_reach_a_receiver_in_order_and_once_though_it_fails_at_first(monkeypatch):
    monkeypatch.setattr(notify, "FIRST_RETRY_S", 0.01)
    alerts = [Alert("silent", f"s{n}", f"<b>s{n}</b> is silent") for n in range(25)]
    with web_server() as server:
        server.replies = [(500, b""), (200, b"")]
        receiver = notify.Receiver(server.url.replace("http", "json"), 1)
        sending = asyncio.create_task(receiver.run())
        receiver.tell([Change("net", alert, True) for alert in alerts])
        await eventually(lambda: server.asked)
        receiver.tell([Change("net", alerts[0], False)])
        await eventually(lambda: len(server.asked) == 3)
        sending.cancel()
    refused, begun, ended = (each.json() for each in server.asked)
    assert refused == begun
    assert begun["message"].splitlines()[::20] == [
        "ALERT [silent] <b>s0</b> is silent",
        "And 5 more: see the dashboard.",
    ]
    assert (ended["type"], ended["title"]) == ("success", "enaam net: silent s0 has ended")


async def test_a_change_that_waits_at_a_stop_is_sent_after_the_restart_and_only_then(tmp_path):
    path, left = tmp_path / "h.db", []
    change = Change("net", Alert("dark", "a", "A is dark", START_S), True)
    with web_server() as server:
        for status, news in ((500, [change]), (200, [])):
            server.replies, asked = [(status, b"")], len(server.asked)
            receiver = notify.Receiver(server.url.replace("http", "json"), 1)
            with HistoryWriter(path) as history:
                with reading(path) as db:
                    receiver.resume(history, unsent(db)[1])
                receiver.tell(news)
                sending = asyncio.create_task(receiver.run())
                await eventually(lambda asked=asked: len(server.asked) > asked)
                await eventually(lambda r=receiver, news=news: list(r._waiting) == news)
                sending.cancel()
                await asyncio.wait([sending])
            with reading(path) as db:
                left.append(unsent(db)[1])
    assert left == [[change], []]
    assert server.asked[-1].json()["message"] == "ALERT [dark] A is dark"


def test_an_unknown_address_is_refused_without_showing_it():
    with pytest.raises(InputError) as refusal:
        notify.Receiver("pigeon://secret@loft", 2)
    assert "number 2" in str(refusal.value)
    assert "secret" not in str(refusal.value)


def test_the_prometheus_rules_pass_their_tests_and_use_real_metrics():
    done = subprocess.run([tool("promtool"), "test", "rules", "rules.test.yml"], cwd=RULES)
    assert done.returncode == 0
    watch, registry = Watch(), CollectorRegistry()
    watch.play(1, **STUCK)
    registry.register(Snapshot(watch.monitor, True, watch.alerts, history_writable=True))
    served = generate_latest(registry).decode()
    used = set(re.findall(r"expr: (enaam_\w+)", (RULES / "rules.yml").read_text()))
    assert len(used) == 4
    assert all(re.search(f"(?m)^{name}[{{ ]", served) for name in used)
