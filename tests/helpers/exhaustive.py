"""Every run of the handoff, within bounds, on the production state machines.

    python tests/helpers/exhaustive.py EVENTS

Two guests and two hosts each have a `Station`. At the start each guest is ordered to a host: both
to the same, or each to its own. Time then passes through `MOMENTS_S`, and at each moment every
living agent reads its radio. Messages arrive at once and in order, unless an event interferes. The
search tries every choice of up to EVENTS events, at every point at which they can happen:

    order    any site is ordered to either host, or to wake
    stray    a message is kept back. It is lost, or arrives at any later pause
    repeat   a message arrives, and a copy is kept back likewise
    crash    an agent dies, even between two effects. It restarts at any later pause, or never
    wipe     likewise, and its saved state is lost
    clock    a site's clock jumps from true to the whole allowed error ahead, or back
    jam      a sleeping radio ignores its timer and every call to wake, or recovers
    hang     a call to the radio fails. A call to sleep may still take effect until its timer
    recall   a host is losing power, and recalls its guests

Each state is judged as if every host had just been ordered to sleep and been granted a lease, which
costs no event. S7 assumes saved state, so a host that was wiped is excused from it, and from S1 for
a jammed guest.

A site's state is interned as a number, and each of its transitions is computed once.
"""

import gc
import io
import pickle
import sys
from functools import cache
from typing import NamedTuple

from enaam.model.timing import Timing
from enaam.protocols.handoff.guest import Order, Sleep
from enaam.protocols.handoff.host import Save
from enaam.protocols.handoff.station import Station
from enaam.protocols.messages import Handoff

TIMING = Timing(0.0, 600.0, 1800.0, 30.0)
# The grant, its renewal, its end (where a clock that is ahead is in the next step), the next
# renewal (after the wait that follows a wipe), and a time after the end of a lease renewed once.
MOMENTS_S = (0.0, 900.0, 1170.0, 1500.0, 1860.0)
NAMES = ("g1", "g2", "h1", "h2")
HOSTS = NAMES[2:]
KINDS = frozenset({"order", "stray", "repeat", "crash", "wipe", "clock", "jam", "hang", "recall"})
LOAD, ORDER_S = 0.1, 3570.0


class Site(NamedTuple):
    """One site. `station` is pickled, or None while the agent is dead.

    `radio` and `hung` are sleeps, as a host and the true time of waking. `owes` has the hosts that
    the radio has slept on, and that have been sent no release since it left.
    """

    name: str
    station: bytes | None = None
    saved: tuple | None = ()
    life: int = 0
    ahead_s: float = 0.0
    radio: tuple | None = None
    hung: frozenset = frozenset()
    jammed: bool = False
    wiped: bool = False
    owes: frozenset = frozenset()

    def host(self, now_s):
        return self.radio[0] if self.radio and (self.jammed or now_s < self.radio[1]) else None

    def dead(self):
        """A call that hung is assumed to end with the process that made it."""
        return self._replace(station=None, hung=frozenset())

    def relies_on(self, now_s):
        return {host for host, end_s in self.hung if now_s < end_s} | {self.host(now_s)} - {None}


class State(NamedTuple):
    """After `spent` events. `due` has this moment's inputs, and `strays` the messages kept back."""

    spent: int
    moment: int
    sites: tuple
    due: tuple
    strays: tuple = ()


class Violation(AssertionError):
    """A broken promise, with the events that led to it."""


def frozen(station):
    """Equal stations give equal bytes, since the pickler keeps no memo."""
    data = io.BytesIO()
    pickler = pickle.Pickler(data)
    pickler.fast = True
    pickler.dump(station)
    return data.getvalue()


class Search:
    """A depth-first search. `events` has the kinds that each event in turn may be of."""

    def __init__(self, events):
        self.events = [*events, ()]
        self.things, self.numbers, self.came_from = [], {}, {}
        self.readings = tuple(self.input(name, "reading") for name in NAMES)
        for name in ("outcomes", "choices", "exposure", "judge"):
            setattr(self, name, cache(getattr(self, name)))

    def run(self):
        """Returns the number of states, or raises `Violation`."""
        sites = tuple(self.number(self.restarted(Site(name), 0.0)) for name in NAMES)
        due = (*self.readings, self.input("g1", "order", "h1"))
        stack = [State(0, 0, sites, (*due, self.input("g2", "order", host))) for host in HOSTS]
        self.came_from = dict.fromkeys(stack)
        gc.disable()  # The search makes millions of tuples, and frees next to none.
        try:
            self.explore(stack)
        finally:
            gc.enable()
        return len(self.came_from)

    def explore(self, stack):
        while stack:
            state = stack.pop()
            self.check(state, state)
            for event, after in self.successors(state):
                if event and event[0] not in self.events[state.spent]:
                    continue
                after = self.settled(after._replace(spent=state.spent + bool(event)), state, event)
                if after not in self.came_from:
                    self.came_from[after] = state, event
                    stack.append(after)

    def settled(self, state, before, event):
        """With no event left, follow the one way on from a state, rather than store each step."""
        while not (self.events[state.spent] or self.at_pause(state) or not state.due):
            self.check(state, before, event)
            _, state = next(self.take(state, state.due[0], state.due[1:], state.strays))
        return state

    def at_pause(self, state):
        """Whether a message that was kept back can arrive: not within a burst of others."""
        return state.strays and state.due in ((), self.readings)

    def check(self, state, before, event=None):
        if broken := self.judge(state.moment, state.sites):
            raise Violation(
                f"{broken}, at {MOMENTS_S[state.moment]} s\n{self.story(before, event)}"
            )

    def successors(self, state):
        """Each next state, with the event that it costs, as a kind and an input, or None."""
        _, moment, sites, due, strays = state
        for place, stray in enumerate(strays if self.at_pause(state) else ()):
            yield from self.take(state, stray, due, strays[:place] + strays[place + 1 :])
        if due:
            yield from self.take(state, due[0], due[1:], strays)
            if self.things[due[0]][1] == "message":
                kept = state._replace(strays=tuple(sorted((*strays, due[0]))))
                yield ("stray", due[0]), kept._replace(due=due[1:])
                yield ("repeat", due[0]), kept
            return
        if moment + 1 < len(MOMENTS_S):
            yield None, state._replace(moment=moment + 1, due=self.readings)
        for site in sites:
            for event, inputs in self.choices(site, moment, self.events[state.spent]):
                yield event, state._replace(due=inputs)

    def take(self, state, given, due, strays):
        """The states after one site has taken an input."""
        spent, moment, sites, _, _ = state
        place = self.things[given][0]
        for mishap, site, sent in self.outcomes(sites[place], moment, given):
            if mishap is None or mishap in self.events[spent]:
                changed = (*sites[:place], site, *sites[place + 1 :])
                yield mishap and (mishap, given), State(spent, moment, changed, due + sent, strays)

    def choices(self, number, moment, kinds):
        """What can befall a site between messages: each event, and the inputs that it is."""
        site, events = self.things[number], [("wipe",), ("clock",)]
        if site.station:
            events += [("order", host) for host in (None, *HOSTS) if host != site.name]
            events += [("crash",), *[("recall",)] * (site.name in HOSTS)]
        if site.host(MOMENTS_S[moment]):
            events.append(("jam",))
        inputs = [(each[0], self.input(site.name, *each)) for each in events if each[0] in kinds]
        restart = None, (self.input(site.name, "restart"), self.input(site.name, "reading"))
        return [(each, each[1:]) for each in inputs] + ([] if site.station else [restart])

    def outcomes(self, number, moment, given):
        """The site and its messages after an input: undisturbed first, then after each mishap."""
        site, now_s, (_, kind, detail) = self.things[number], MOMENTS_S[moment], self.things[given]
        if changed := self.befallen(site, kind, now_s):
            return [(None, self.number(changed), ())]
        station, clock_s = pickle.loads(site.station), now_s + site.ahead_s
        if kind == "message":
            effects = station.receive(detail, clock_s)
        elif kind == "order":
            effects = station.obey(detail and Order(detail, ORDER_S, LOAD), clock_s)
        elif kind == "recall":
            effects = station.powered(0.0, clock_s) + station.powered(None, clock_s)
        else:
            radio = "asleep" if site.host(now_s) else "awake"
            effects = station.measured(TIMING.step_start(clock_s), clock_s, radio, LOAD, LOAD, True)
        *mishaps, plain = self.carry_out(site, station, effects, now_s)
        return [(mishap, self.number(after), sent) for mishap, after, sent in (plain, *mishaps)]

    def befallen(self, site, kind, now_s):
        """The site after an input that its agent takes no part in. Otherwise None."""
        if kind == "restart":
            return self.restarted(site, now_s)
        if kind == "clock":
            return site._replace(ahead_s=TIMING.clock_error_s - site.ahead_s)
        if kind == "jam":
            return site._replace(jammed=not site.jammed)
        if kind == "wipe":
            return site.dead()._replace(saved=None, wiped=True)
        return site.dead() if kind == "crash" or not site.station else None

    def restarted(self, site, now_s):
        shares = {other: 1.0 for other in NAMES if other != site.name}
        station = Station(site.name, shares, TIMING, 6.0, f"life{site.life}")
        station.recover(None if site.saved is None else dict(site.saved), now_s + site.ahead_s)
        return site._replace(station=frozen(station), life=site.life + 1)

    def carry_out(self, site, station, effects, now_s):
        """As the agent does. Yields each way of being cut short, and last the undisturbed end."""
        sent = ()
        for done, effect in enumerate(effects):
            if done:
                yield "crash", site.dead(), sent
            if isinstance(effect, Handoff):
                peer = effect.host if effect.from_guest else effect.guest
                sent += (self.input(peer, "message", effect),)
                if effect.kind == "release" and peer not in site.relies_on(now_s):
                    site = site._replace(owes=site.owes - {peer})
            elif isinstance(effect, Save):
                grants = station.known_grants()
                site = site._replace(saved=None if grants is None else tuple(grants.items()))
            else:
                failed = pickle.loads(frozen(station))
                failed.radio_failed()
                after = site._replace(station=frozen(failed))
                if isinstance(effect, Sleep):
                    sleep = effect.host, effect.until_s - site.ahead_s
                    owes = site.owes | {effect.host}
                    yield "hang", after._replace(hung=site.hung | {sleep}, owes=owes), sent
                    site = site._replace(radio=sleep, owes=owes)
                elif site.jammed:
                    yield None, after, sent
                    return
                else:
                    yield "hang", after, sent
                    site = site._replace(radio=None)
        yield None, site._replace(station=frozen(station)), sent

    def exposure(self, number, moment):
        """The hosts that a site's radio relies on, and whether it sleeps or would if ordered to."""
        site, now_s = self.things[number], MOMENTS_S[moment]
        hosts, effects = site.relies_on(now_s), []
        if site.station and not hosts:
            station, clock_s = pickle.loads(site.station), now_s + site.ahead_s
            for asked in station.obey(Order("elsewhere", ORDER_S, LOAD), clock_s):
                if isinstance(asked, Handoff) and asked.kind == "request":
                    effects += station.receive(asked.model_copy(update={"kind": "grant"}), clock_s)
        return hosts, bool(hosts) or any(isinstance(effect, Sleep) for effect in effects)

    def judge(self, moment, sites):
        """The promise that a state breaks, if any."""
        for number in sites:
            guest = self.things[number]
            for name in guest.owes:
                its_number = sites[NAMES.index(name)]
                if not self.exposure(its_number, moment)[1]:
                    continue
                wiped = self.things[its_number].wiped
                if name in self.exposure(number, moment)[0] and not (wiped and guest.jammed):
                    return f"S1: {name} can sleep while {guest.name} sleeps on it"
                if not wiped:
                    return f"S7: {name} can sleep before {guest.name} has confirmed that it left"
        return None

    def number(self, thing):
        if thing not in self.numbers:
            self.numbers[thing] = len(self.things)
            self.things.append(thing)
        return self.numbers[thing]

    def input(self, name, kind, detail=None):
        return self.number((NAMES.index(name), kind, detail))

    def story(self, state, event):
        """The events that led to a state, and then `event`."""
        lines, link = [], (state, event)
        while link:
            state, event = link
            if event:
                _, kind, detail = given = self.things[event[1]]
                if kind == "message":
                    detail = f"{detail.kind} of {detail.guest}/{detail.lease} on {detail.host}"
                time_s, name = MOMENTS_S[state.moment], NAMES[given[0]]
                lines.append(f"{time_s:5.0f} s: {event[0]}, at {name}'s {kind} {detail or ''}")
            link = self.came_from[state]
        return "\n".join(reversed(lines))


if __name__ == "__main__":
    print(f"{Search([KINDS] * int(sys.argv[1])).run():,} states, and no violation")
