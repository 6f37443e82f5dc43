"""Match topics against many MQTT filters at once."""

from enaam.broker.bus import Handler, Unsubscribe

MAX_CACHED_TOPICS = 200_000


class _Node:
    __slots__ = ("children", "handlers")

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.handlers: list[Handler] = []


class Router:
    """A tree of filters, one level per part of a topic. A handler matches at most once."""

    def __init__(self) -> None:
        self._root = _Node()
        self._matches: dict[str, tuple[Handler, ...]] = {}

    def add(self, topic_filter: str, handler: Handler) -> Unsubscribe:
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
