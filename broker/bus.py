"""The bus that agents and controllers see, and its in-memory form for one process."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, Protocol

MAX_CACHED_TOPICS = 200_000


class Delivery(NamedTuple):
    """A received message. `retained` marks one that was stored and is replayed on subscribing."""

    topic: str
    payload: bytes
    retained: bool = False


Handler = Callable[[Delivery], None]
Unsubscribe = Callable[[], None]


class Bus(Protocol):
    """Publish and subscribe by MQTT topic, over a broker or in memory.

    Messages may be lost, late, repeated or out of order. The protocols allow for each.
    """

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send without waiting. Never raises for a network fault: the message is lost."""

    def subscribe(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        """Call `handler` on the event loop for each match. It must not block or raise."""


class _Node:
    """One level of the filter tree, with the handlers of the filters that end there."""

    __slots__ = ("children", "handlers")

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.handlers: list[Handler] = []


class Router:
    """An index from a topic to the handlers whose MQTT filters match it.

    Filters form a tree with one level per part of a topic. Results are cached until the filters
    change.
    """

    def __init__(self) -> None:
        self._root = _Node()
        self._matches: dict[str, tuple[Handler, ...]] = {}

    def add(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        """Register a handler for a filter, and return the function that removes it again."""
        node = self._root
        for part in topic_filter.split("/"):
            node = node.children.setdefault(part, _Node())
        node.handlers.append(handler)
        self._matches.clear()

        def remove() -> None:
            node.handlers.remove(handler)
            self._matches.clear()

        return remove

    def match(self, topic: str) -> tuple[Handler, ...]:
        """The handlers for a topic, each once even if several of its filters match."""
        found = self._matches.get(topic)
        if found is None:
            if len(self._matches) >= MAX_CACHED_TOPICS:
                self._matches.clear()
            found = self._matches[topic] = self._search(topic)
        return found

    def _search(self, topic: str) -> tuple[Handler, ...]:
        nodes, matched = [self._root], []
        for part in topic.split("/"):
            parents, nodes = nodes, []
            for parent in parents:
                children = parent.children
                if "#" in children:
                    matched.append(children["#"])
                if part in children:
                    nodes.append(children[part])
                if "+" in children:
                    nodes.append(children["+"])
        matched += nodes + [n.children["#"] for n in nodes if "#" in n.children]
        return tuple(dict.fromkeys(handler for node in matched for handler in node.handlers))


class MemoryBus:
    """A `Bus` within one process, which delivers in order and loses nothing.

    `on_publish` is called with every message, so that a test or a benchmark can watch.
    """

    def __init__(self, on_publish: Callable[[Delivery], None] | None = None) -> None:
        self._router = Router()
        self._retained: dict[str, bytes] = {}
        self._on_publish = on_publish

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Call every matching handler before returning. `retain` also stores the message."""
        if retain:
            self._retained[topic] = payload
        delivery = Delivery(topic, payload)
        if self._on_publish:
            self._on_publish(delivery)
        for handler in self._router.match(topic):
            handler(delivery)

    def subscribe(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        """Add a handler. Matching retained messages reach it on the event loop's next turn."""
        for topic in self._retained_under(topic_filter, handler):
            delivery = Delivery(topic, self._retained[topic], retained=True)
            asyncio.get_running_loop().call_soon(handler, delivery)
        return self._router.add(topic_filter, handler)

    def _retained_under(self, topic_filter: str, handler: Handler) -> list[str]:
        if "+" not in topic_filter and "#" not in topic_filter:
            return [topic_filter] if topic_filter in self._retained else []
        alone = Router()
        alone.add(topic_filter, handler)
        return [topic for topic in self._retained if alone.match(topic)]
