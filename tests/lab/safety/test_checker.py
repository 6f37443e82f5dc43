"""Each promise can fail: break the agents in one way, and the checker names it."""

import pytest
from helpers.stage import Pair, fault, play
from support import START_S, row_of_sites

from enaam.agents.hypervisor import Hypervisor
from enaam.controller.agent import Controller
from enaam.model.battery import Battery
from enaam.protocols.fence import Fence
from enaam.protocols.handoff import guest
from enaam.protocols.handoff.guest import Sleep
from enaam.protocols.handoff.host import Host
from enaam.protocols.handoff.station import Station
from enaam.runtime.actor import Actor


def breaks(words):
    return pytest.raises(AssertionError, match=words)


def test_s1_a_site_that_sleeps_while_it_hosts(monkeypatch):
    class Chain(Pair):
        def handoffs(self, now):
            return {"s0": "s1"} if now.time_s == self.network.timing.origin_s else {"s1": "s2"}

    def run():
        play(fault("pause", "bs:s0", 26, 30), policy=Chain, sites=row_of_sites(3))

    run()
    monkeypatch.setattr(Station, "_may_sleep", lambda self: True)
    with breaks("S1.*s0 sleeps on s1, which is asleep"):
        run()


def test_s2_a_lease_that_outlasts_two_steps(monkeypatch):
    monkeypatch.setattr(guest, "Sleep", lambda host, until_s: Sleep(host, until_s + 600))
    with breaks("S2.*s0 still sleeps on s1"):
        play(fault("site-down", "site:s1", 15.1, 60), fault("kill", "bs:s0", 16), steps=9)


def test_s3_vms_that_stay_as_they_were_told(monkeypatch):
    monkeypatch.setattr(
        Hypervisor, "_wanted", lambda self, _: (self.site.server.allocate(0), False)
    )
    with breaks("S3.*has no command"):
        play(fault("kill", "controller:*", 5))


def test_s4_a_fence_that_admits_everything(monkeypatch):
    monkeypatch.setattr(
        Fence, "admit", lambda self, command, _: setattr(self, "epoch", command.epoch)
    )
    with breaks("S4.*(repeated|expired)"):
        play(spoilt_share=1.0, steps=60)


def test_s4_an_agent_that_obeys_what_was_retained(monkeypatch):
    listen = Actor.listen

    def credulous(self, topic_filter, kind, handler):
        bus, subscribe = self.env.bus, type(self.env.bus).subscribe
        with monkeypatch.context() as patch:
            patch.setattr(
                type(bus),
                "subscribe",
                lambda bus, f, h: subscribe(bus, f, lambda d: h(d._replace(retained=False))),
            )
            listen(self, topic_filter, kind, handler)

    monkeypatch.setattr(Actor, "listen", credulous)
    with breaks("S4.*retained"):
        play(spoilt_share=1.0, steps=36)


def test_s5_a_hypervisor_that_checks_nothing(monkeypatch):
    monkeypatch.setattr(Hypervisor, "check", lambda *_: None)
    with breaks("S5.*0 VMs"):
        play(spoilt_share=1.0, steps=60)


def test_s5_a_battery_that_ignores_its_reserve(monkeypatch):
    monkeypatch.setattr(Battery, "reserve_wh", 0.0)
    with breaks("S5.*used its reserve"):
        play(sites=row_of_sites(2, battery=Battery(200.0)))


def test_s6_hosts_that_never_trust_themselves_again(monkeypatch):
    def recover(self, grants, now_s):
        self._no_hosting_until_s = float("inf") if grants else 0.0
        self.host.grants.update(grants)

    monkeypatch.setattr(Station, "recover", recover)
    with breaks("S6.*s1 refused s0: 'radio fault'"):
        play(fault("kill", "bs:s1", 22, 30))


def test_s6_a_guest_that_never_asks_again(monkeypatch):
    def recover(self, grants, now_s):
        self._no_sleep_until_s = 1e12 if now_s > START_S else 0.0

    monkeypatch.setattr(Station, "recover", recover)
    with breaks("S6.*s0 is awake, but is planned to be asleep on s1"):
        play(fault("kill", "bs:s0", 22, 30))


def test_s6_a_host_that_claims_to_be_full(monkeypatch):
    monkeypatch.setattr(Host, "_objection", lambda *_: "no room: load would be 1.20")
    with breaks("S6.*s1 refused s0: 'no room"):
        play(fault("kill", "bs:s0", 22, 30))


def test_s6_a_controller_that_never_leads_again(monkeypatch):
    monkeypatch.setattr(Controller, "_hears_sites", lambda self, now_s: now_s < START_S + 60)
    with breaks("S6.*s0 has obeyed no command"):
        play(fault("kill", "controller:*", 22, 30))
