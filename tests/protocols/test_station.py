"""Three stations on a network that loses, repeats and reorders, with clocks that disagree."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enaam.model.timing import Timing
from enaam.protocols.handoff.guest import TRANSITIONS, Guest, Order, Sleep, State, Wake
from enaam.protocols.handoff.host import MAX_LEASES, Host, Save
from enaam.protocols.handoff.station import Station
from enaam.protocols.messages import Handoff

TIMING = Timing(0.0, 600.0, 1800.0, 30.0)
SITES = ("a", "b", "c")


class World:
    """`radios` has the host and the true time of waking of each radio.

    In a world with `jams`, radios in `jammed` do not wake, and no saved state is lost.
    """

    def __init__(self, random, jams=False):
        self.jams, self.jammed = jams, set()
        self.random, self.now_s, self.lives, self.sleeps = random, 6000.0, 0, 0
        self.offsets_s = dict.fromkeys(SITES, 0.0)
        self.saved = {site: {} for site in SITES}
        self.radios = dict.fromkeys(SITES, (None, 0.0))
        self.stations, self.flying, self.read_s = {}, [], {}
        for site in SITES:
            self.restart(site)
            self.measure(site)

    def clock(self, site):
        return self.now_s + self.offsets_s[site]

    def host_of(self, site):
        host, until_s = self.radios[site]
        return host if self.now_s < until_s or site in self.jammed else None

    def carry_out(self, site, effects):
        for effect in effects:
            if isinstance(effect, Handoff):
                self.flying.append(effect)
            elif isinstance(effect, Save):
                grants = self.stations[site].known_grants()
                self.saved[site] = None if grants is None else dict(grants)
            elif isinstance(effect, Wake) and site in self.jammed and self.host_of(site):
                return self.stations[site].radio_failed()
            else:
                luck = self.random.random()
                if luck > 0.02:
                    self.set_radio(site, effect)
                if luck < 0.04:
                    return self.stations[site].radio_failed()
        return None

    def set_radio(self, site, effect):
        if isinstance(effect, Wake):
            self.radios[site] = None, 0.0
        else:
            self.sleeps += 1
            self.radios[site] = effect.host, effect.until_s - self.offsets_s[site]
            assert self.radios[site][1] <= self.read_s[effect.host] + 2 * TIMING.step_s  # S2
        assert not any(self.host_of(host) for host in map(self.host_of, SITES) if host), "S1"

    def restart(self, site):
        self.lives += 1
        shares = {other: 1.0 for other in SITES if other != site}
        self.stations[site] = Station(site, shares, TIMING, 6.0, f"life{self.lives}")
        self.stations[site].recover(self.saved[site], self.clock(site))

    def lose_state(self, site):
        self.saved[site] = None
        self.restart(site)

    def measure(self, site):
        now_s, state = self.clock(site), "asleep" if self.host_of(site) else "awake"
        self.read_s[site], load = self.now_s, self.random.choice((0.1, 0.1, 0.1, 1.0))
        reading = TIMING.step_start(now_s), now_s, state, load, load, True
        self.carry_out(site, self.stations[site].measured(*reading))

    def order(self, site):
        host, waits_for = self.random.choice(SITES), () if self.now_s % 2 else None
        order = None if host == site else Order(host, self.clock(site) + 3570, 0.1, waits_for)
        self.carry_out(site, self.stations[site].obey(order, self.clock(site)))

    def tick(self, site):
        station, now_s = self.stations[site], self.clock(site)
        for _ in range(3):
            self.carry_out(site, station.advance(now_s))
        assert station.due_s() > now_s, "the agent would spin"

    def deliver(self, _):
        for _ in range(min(len(self.flying), 4)):
            message = self.flying.pop(self.random.choice((-1, -1, -1, 0)))
            if self.random.random() < 0.2:
                self.flying.insert(0, message)
            if self.random.random() < 0.85:
                site = message.host if message.from_guest else message.guest
                self.carry_out(site, self.stations[site].receive(message, self.clock(site)))

    def wait(self, _):
        self.now_s += self.random.choice((1, 10, 29, 290, 570))

    def set_clock(self, site):
        self.offsets_s[site] = self.random.choice((-15.0, 0.0, 15.0))

    def jam(self, site):
        if self.host_of(site) is None:
            self.radios[site] = None, 0.0
        self.jammed ^= {site}

    def stir(self, events):
        acts = [self.deliver] * 16 + [self.measure, self.order, self.tick, self.wait] * 5
        acts += [self.restart, self.set_clock] * 2 + [self.jam if self.jams else self.lose_state]
        for _ in range(events):
            self.random.choice(acts)(self.random.choice(SITES))


def stir_any_world(jams=False):
    sleeps = []

    @settings(report_multiple_bugs=False, phases=["generate"])
    @given(st.randoms(use_true_random=True))
    def stir(random):
        world = World(random, jams)
        world.stir(2000)
        sleeps.append(world.sleeps)

    stir()
    return sum(sleeps)


def test_no_order_of_events_puts_a_guest_and_its_host_to_sleep_together(monkeypatch):
    taken, move = set(), Guest._move

    def watched(self, event):
        taken.add((self.state, event))
        move(self, event)

    monkeypatch.setattr(Guest, "_move", watched)
    assert stir_any_world() > 300
    assert taken == set(TRANSITIONS)


def test_that_search_finds_a_host_that_forgets_its_leases(monkeypatch):
    monkeypatch.setattr(Station, "recover", lambda *_: None)
    with pytest.raises(AssertionError, match="S1"):
        stir_any_world()


def test_nor_does_any_when_radios_fail_to_wake():
    assert stir_any_world(jams=True) > 200


def test_that_search_finds_a_guest_that_confirms_without_waking_its_radio(monkeypatch):
    confirm = Guest._confirm
    monkeypatch.setattr(Guest, "_confirm", lambda *arguments: confirm(*arguments)[-1:])
    with pytest.raises(AssertionError, match="S1"):
        stir_any_world(jams=True)


def request(guest="a", lease="x", load=0.1, **more):
    return Handoff(
        time=0.0, kind="request", guest=guest, host="h", lease=lease, until=9e3, load=load, **more
    )


def host_with(own_load):
    host = Host("h", dict.fromkeys(SITES, 1.0), TIMING, 6.0)
    host.measured(0.0, own_load, None)
    return host


@given(st.floats(0, 1), st.lists(st.tuples(st.sampled_from("abcz"), st.floats(0, 1)), max_size=8))
def test_a_host_answers_every_request_and_grants_only_within_range_and_room(own_load, requests):
    host = host_with(own_load)
    for number, (guest, load) in enumerate(requests):
        host.receive(request(guest, f"n{number}", load), 10.0 * number)
        *before, answer = host.advance(10.0 * number + 6, None)
        assert before == ([Save()] if answer.kind == "grant" else [])
        assert answer.kind == "refuse" or answer.until <= 2 * TIMING.step_s
        assert "z" not in host.guests()
        assert own_load + sum(host.guests().values()) <= 1 + 1e-9


def answers(host, now_s, unavailable=None):
    effects = host.advance(now_s, unavailable)
    return {each.guest: each.kind for each in effects if isinstance(each, Handoff)}


@pytest.mark.parametrize(("load", "answer"), [(0.4, "grant"), (0.6, "refuse")])
def test_a_full_host_waits_only_for_the_guests_that_are_to_leave(load, answer):
    host = host_with(0.5)
    host.receive(request("a", load=0.4), 0.0)
    host.receive(request("b", load=load, waits_for=("a",)), 0.0)
    host.receive(request("c", load=0.4, waits_for=()), 0.0)
    assert answers(host, 0.0) == {"a": "grant", "c": "refuse"}
    host.receive(request("a").model_copy(update={"kind": "release"}), 2.0)
    assert answers(host, 2.0) == {"b": answer}


def test_a_sleeping_host_waits_a_little_unless_the_plan_does_not_wake_it():
    host = host_with(0.1)
    for guest, waits_for in (("a", ("h",)), ("b", None), ("c", ())):
        host.receive(request(guest, waits_for=waits_for), 0.0)
    assert answers(host, 0.0, "asleep") == {"c": "refuse"}
    assert answers(host, 6.0, "asleep") == {"a": "refuse", "b": "refuse"}


@pytest.mark.parametrize("late", [{"time": 0.0}, {"time": 650.0, "until": 690.0}])
def test_a_request_that_was_long_delayed_gets_no_answer(late):
    host = host_with(0.1)
    host.receive(request().model_copy(update=late), 700.0)
    assert host.advance(710.0, None) == []


def test_an_ended_lease_binds_until_it_is_released_or_a_newer_one_is_renewed():
    host = host_with(0.1)
    for guest in "ab":
        host.receive(request(guest), 0.0)
    host.advance(0.0, None)
    assert (host.due_s(), answers(host, 1199.0)) == (1200, {})
    assert [each.asks_to_confirm for each in host.advance(1200.0, None)] == [True, True]
    assert (host.due_s(), set(host.guests())) == (1500, {"a", "b"})

    host.receive(request("a").model_copy(update={"kind": "release"}), 1300.0)
    host.measured(1200.0, 0.1, None)
    for kind, leases in (("request", {"b/x", "b/y"}), ("renew", {"b/y"})):
        host.receive(request("b", "y").model_copy(update={"kind": kind, "time": 1300.0}), 1300.0)
        host.advance(1300.0, None)
        assert set(host.grants) == leases


def test_a_guest_releases_a_forgotten_lease_only_after_its_end_and_after_waking():
    guest = Guest("a", TIMING, 6.0, "boot")
    recall = request().model_copy(update={"kind": "recall", "until": 600.0})
    assert guest.receive(recall, 599.0) == []
    assert guest.receive(recall.model_copy(update={"until": None}), 700.0) == []
    wake, release = guest.receive(recall, 600.0)
    assert (wake, release.kind, release.lease) == (Wake(), "release", "x")


def test_a_host_keeps_a_bounded_number_of_leases():
    host = host_with(0.0)
    for number in range(2 * MAX_LEASES):
        host.receive(request(lease=f"n{number}", urgent=True), 0.0)
        host.advance(6.0, None)
    assert len(host.grants) == MAX_LEASES


@given(st.floats(1, 1e5), st.floats(1, 3600))
def test_a_guest_never_sleeps_past_its_grant_its_order_or_two_steps(granted_s, ordered_s):
    guest = Guest("a", TIMING, 6.0, "boot")
    guest.obey(Order("h", ordered_s, 0.1))
    (asked,) = guest.advance(0.0, True)
    grant = asked.model_copy(update={"kind": "grant", "until": granted_s})
    assert guest.receive(grant.model_copy(update={"lease": "another"}), 0.0) == []
    assert guest.receive(grant, 0.0) == [Sleep("h", min(granted_s, ordered_s, 1200))]
    wake, release = guest.advance(4000.0, True)
    assert (wake, release.kind, guest.state) == (Wake(), "release", State.AWAKE)
    assert guest.receive(grant, 0.0) == []
