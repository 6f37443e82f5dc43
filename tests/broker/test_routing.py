from itertools import product

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from enaam.broker.bus import Delivery
from enaam.broker.client.packets import Splitter, decode_publish, encode_publish
from enaam.broker.client.subscriptions import Subscriptions, covers

TOPICS = ["/".join(parts) for depth in range(1, 5) for parts in product("abc", repeat=depth)]
filters = st.builds(
    lambda parts, tail: "/".join(parts + tail),
    st.lists(st.sampled_from("ab+"), min_size=1, max_size=3),
    st.sampled_from([[], ["#"]]),
)
payloads = st.binary() | st.integers(100, 17_000).map(bytes)
deliveries = st.builds(Delivery, st.text(min_size=1), payloads, st.booleans())


@given(filters, filters)
def test_a_filter_covers_another_when_it_matches_all_of_its_topics(wide, narrow):
    matched = [topic for topic in TOPICS if topic_matches_sub(narrow, topic)]
    assert covers(wide, narrow) == all(topic_matches_sub(wide, topic) for topic in matched)


@given(st.lists(filters, max_size=6), st.lists(filters, max_size=2))
def test_each_handler_gets_a_message_once_however_many_copies_come(wanted, cover):
    subscriptions, inboxes = Subscriptions(cover), [[] for _ in wanted]
    for topic_filter, inbox in zip(wanted, inboxes, strict=True):
        subscriptions.add(topic_filter, inbox.append)
    at_broker, _ = subscriptions.take_changes(100)
    for topic, _, remote in product(TOPICS, range(2), at_broker):
        if topic_matches_sub(remote, topic):
            for handler in subscriptions.route(Delivery(topic, b"same"), now_s=0):
                handler(topic)
    for topic_filter, inbox in zip(wanted, inboxes, strict=True):
        assert inbox == [t for t in TOPICS for _ in range(2) if topic_matches_sub(topic_filter, t)]


def test_a_retry_gets_through_a_broker_that_merges_copies():
    subscriptions = Subscriptions()
    subscriptions.add("a/+", print)
    subscriptions.add("+/b", print)
    subscriptions.take_changes(100)
    assert [len(subscriptions.route(Delivery("a/b", b""), now_s)) for now_s in (0, 2)] == [1, 1]


@given(st.lists(deliveries, max_size=5), st.integers(1, 300), st.booleans())
def test_messages_survive_any_cutting_and_only_oversized_ones_are_skipped(sent, step, v5):
    packets = [encode_publish(*delivery, v5) for delivery in sent]
    stream, splitter = b"".join(packets), Splitter(max_bytes=8000)
    got = [p for at in range(0, len(stream), step) for p in splitter.feed(stream[at : at + step])]
    assert [packet and decode_publish(packet, v5) for packet in got] == [
        delivery if len(packet) <= 8000 else None
        for delivery, packet in zip(sent, packets, strict=True)
    ]
