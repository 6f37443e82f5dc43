"""The exhaustive check of the handoff passes, and fails without any one rule behind S1 or S7."""

import inspect
import sys
import textwrap

import pytest
from helpers.exhaustive import KINDS, Search, Violation

from enaam.protocols.handoff.guest import Guest
from enaam.protocols.handoff.host import Host
from enaam.protocols.handoff.station import Station

# Each rule, with a sequence of events that shows its absence, and the edits that remove it.
RULES = {
    "a guest sleeps only on a grant": (
        "",
        (Guest._request, "return [self._say", "return [Sleep(asked.host, now_s + 60), self._say"),
    ),
    "the radio's timer is set to the lease's end": (
        "crash wipe",
        (Guest._granted, "Sleep(lease.host, until_s)", "Sleep(lease.host, math.inf)"),
    ),
    "a guest sleeps no longer than it was granted": (
        "crash wipe",
        (Guest._granted, "min(until_s, self.order.until_s", "min(self.order.until_s"),
        (Guest._granted, ", now_s + 2 * step_s)", ", math.inf)"),
    ),
    "a lease's id is never used again": (
        "order repeat order",
        (Guest.advance, "self._count += 1", "pass"),
    ),
    "nor is it after a restart": (
        "order repeat crash order",
        (Guest.advance, "{self._boot}-", ""),
    ),
    "a guest wakes before it releases": (
        "jam recall",
        (
            Guest._wake,
            'Wake(), self._say("release", ended, now_s)',
            'self._say("release", ended, now_s), Wake()',
        ),
    ),
    "a guest moves before it releases": (
        "order hang",
        (Guest._granted, "effects.append(", "effects.insert(0, "),
    ),
    "a guest whose radio failed releases nothing": (
        "hang order",
        (Station.radio_failed, "self.guest.abandon()", "pass"),
    ),
    "a guest wakes its radio before it confirms": (
        "jam recall",
        (Guest._confirm, "[Wake(), release]", "[release]"),
    ),
    "a guest confirms only once a call that hung can have no effect": (
        "crash stray hang",
        (Guest._confirm, ", self._abandoned_until_s)", ", 0)"),
    ),
    "a site asks only while it has granted no lease": (
        "",
        (Station._may_sleep, "self.host.grants or ", ""),
    ),
    "a site grants nothing while it sleeps": (
        "order order",
        (Station._unavailable, "is not State.AWAKE", "is State.ASKING"),
    ),
    "nor while it asks": (
        "order stray order",
        (Station._unavailable, "self.guest.state is not State.AWAKE", "self.guest.host"),
    ),
    "nor while a call that hung may put it to sleep": (
        "order hang order",
        (Station._unavailable, "now_s < self._no_hosting_until_s", "False"),
    ),
    "nor before it has read its radio": (
        "order jam recall order",
        (Station._unfit, 'in (None, "down")', '== "down"'),
    ),
    "a site wakes a radio that sleeps on no lease": (
        "order crash order",
        (Station.measured, "effects.append(Wake())", "pass"),
    ),
    "a recall does not end a lease": (
        "recall",
        (
            Host.recall_all,
            "for key in self.grants]",
            "for key in list(self.grants) if self.grants.pop(key)]",
        ),
    ),
    "nor does its time running out": (
        "crash",
        (
            Host._ask_to_confirm,
            "self._asked_s.update(dict.fromkeys(due, now_s))",
            "return self._forget(due)",
        ),
    ),
    "a renewal ends no lease of another guest": (
        "crash jam order",
        (Host._superseded, "grant.guest == message.guest and ", ""),
    ),
    "nor one that is still running": (
        "stray order stray order",
        (Host._superseded, " and grant.until_s <= ended_s", ""),
    ),
    "a host saves a grant before it sends it": (
        "crash",
        (
            Host._grant,
            '[Save(), self._say("grant", key, now_s, until_s=until_s, load=request.load)]',
            '[self._say("grant", key, now_s, until_s=until_s), Save()]',
        ),
    ),
    "a restarted host honours its saved grants": (
        "crash",
        (Station.recover, "self.host.recover(grants or {}, end_s)", "return"),
    ),
    "a host that lost them waits for any lease to end": (
        "wipe",
        (Station.recover, "grants is None or len(grants)", "len(grants or {})"),
    ),
    "that wait outlasts a second crash": (
        "wipe order order crash",
        (Station.known_grants, "None if self._no_sleep_until_s else ", ""),
    ),
    "leases and waits allow for clock error": (
        "crash wipe clock",
        (Host.measured, " - timing.clock_error_s", ""),
        (Station._all_leases_end_s, " + 2 * self._timing.clock_error_s", ""),
    ),
}


def remove(monkeypatch, edits):
    """Replace production methods with copies of their source in which some text is changed."""
    sources = {method: textwrap.dedent(inspect.getsource(method)) for method, _, _ in edits}
    for method, old, new in edits:
        assert sources[method].count(old) == 1, f"{method.__qualname__} no longer says {old!r}"
        sources[method] = sources[method].replace(old, new)
    for method, source in sources.items():
        module, made = sys.modules[method.__module__], {}
        exec(source, vars(module), made)
        owner, name = method.__qualname__.split(".")
        monkeypatch.setattr(getattr(module, owner), name, made[name])


def test_no_run_with_two_events_of_any_kind_breaks_s1_or_s7():
    assert Search([KINDS] * 2).run() > 50_000


@pytest.mark.parametrize("rule", RULES)
def test_a_longer_run_breaks_them_only_once_a_rule_is_removed(monkeypatch, rule):
    kinds, *edits = RULES[rule]
    events = [(kind,) for kind in kinds.split()]
    Search(events).run()
    remove(monkeypatch, edits)
    with pytest.raises(Violation, match=r"^S[17]: "):
        Search(events).run()
