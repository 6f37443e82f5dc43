import json
import logging

import pytest
from helpers.stage import TOPICS, fault, play, radio, said

from enaam.broker.bus import Delivery

NOW, LATER = "2024-06-01T00:25:00Z", "2024-06-01T00:55:00Z"
COMMAND = {"site": "s0", "id": 999, "epoch": 1717201000000, "expires": LATER, "until": LATER}
LEASE = {"kind": "request", "guest": "s0", "host": "s1", "lease": "x", "until": LATER}
# Who reads it, the topic, a sound message, a number in it, and a site's name in it.
CHANNELS = [
    ("bs:s0", TOPICS.control("s0", "bs"), COMMAND | {"action": "wake"}, "load", "site"),
    ("energy:s0", TOPICS.control("s0", "energy"), COMMAND | {"floor_wh": 2e3}, "floor_wh", "site"),
    ("hypervisor:s0", TOPICS.control("s0", "hypervisor"), COMMAND | {"vms": "9@8"}, "id", "site"),
    ("bs:s1", TOPICS.handoff("s0", "s1"), LEASE, "load", "guest"),
    ("controller:c1", TOPICS.handoff("s0", "s1"), LEASE, "load", "host"),
    ("bs:s1", TOPICS.telemetry("s1", "energy"), {"site": "s1"}, "autonomy_s", "site"),
    *(
        (name, TOPICS.telemetry("s1", "bs"), {"site": "s1", "radio": "down"}, "carried", key)
        for name, key in (("hypervisor:s1", "site"), ("controller:c1", "site"))
    ),
]


def payload(body):
    return json.dumps({"time": NOW} | body).encode()


def sending(topic, *payloads):
    return [(25, lambda harness: [harness.bus.publish(topic, each) for each in payloads])]


@pytest.fixture(scope="module")
def undisturbed():
    return play(steps=6).record.steps


@pytest.mark.parametrize(("name", "topic", "sound", "number", "site"), CHANNELS)
def test_bad_payloads_are_counted_and_dropped(undisturbed, name, topic, sound, number, site):
    malformed = [b"", b"\xff\x00", b"not JSON", b"[]", b"[" * 5000, payload(sound)[:-5]]
    malformed += [payload(sound | {number: x}) for x in (float("nan"), float("inf"), -1, "1")]
    malformed += [payload(sound | {"time": x}) for x in (5, "2024-06-01T00:25:00", "0001-01-01Z")]
    others = {
        "oversized": {"padding": "x" * 20_000},
        "unknown-site": {site: "nowhere"},
        "future": {"time": LATER},
        "version": {"v": 2},
    }
    bad = malformed + [payload(sound | change) for change in others.values()]
    harness = play(steps=6, cues=sending(topic, *bad))
    expected = {"malformed": len(malformed)} | dict.fromkeys(others, 1)
    assert harness.actors[name].dropped == expected
    assert said(harness, name, "status")[-1][1]["dropped"] == expected
    assert harness.record.steps == undisturbed


@pytest.mark.parametrize("claim", [{"host": "nowhere"}, {"guests": ["s0", "nowhere"]}])
def test_telemetry_that_names_an_unknown_peer_is_dropped(claim):
    report = payload({"site": "s1", "radio": "awake"} | claim)
    harness = play(steps=6, cues=sending(TOPICS.telemetry("s1", "bs"), report))
    assert harness.actors["controller:c1"].dropped == {"unknown-site": 1}


def test_unknown_extra_fields_are_accepted():
    command = payload(COMMAND | {"action": "wake", "added_later": {"x": [1]}})
    harness = play(steps=4, cues=sending(TOPICS.control("s0", "bs"), command))
    assert radio(harness, "s0") == "zzzA"
    assert not harness.actors["bs:s0"].dropped


def test_a_flood_is_logged_at_a_bounded_rate_and_changes_nothing(undisturbed, caplog):
    def flood(harness):
        for _ in range(300):
            harness.bus.publish(TOPICS.control("s0", "bs"), b"\x1b[2Jforged\nline")

    with caplog.at_level(logging.WARNING, "enaam"):
        harness = play(steps=6, cues=[(21 + tenth / 10, flood) for tenth in range(25)])
    dropped = harness.actors["bs:s0"].dropped
    assert (set(dropped), dropped.total()) == ({"malformed", "overflow"}, 7500)
    assert len(caplog.messages) == 6  # Two causes, in three minutes.
    assert "forged" not in caplog.text
    assert harness.record.steps == undisturbed


@pytest.mark.parametrize(
    ("retained", "minute", "restart", "cause"),
    [
        (False, 5, False, "repeated"),
        (False, 25, False, "expired"),
        (True, 5, False, "retained"),
        (False, 5, True, "early"),
    ],
)
def test_a_replayed_command_is_not_obeyed(retained, minute, restart, cause):
    def replay(harness):
        _, topic, body, _ = harness.record.commands["bs:s0"][0]
        harness.deliver("bs:s0", Delivery(topic, body, retained))

    harness = play(*[fault("kill", "bs:s0", 2, 1)] * restart, steps=6, cues=[(minute, replay)])
    assert harness.actors["bs:s0"].dropped == {cause: 1}
