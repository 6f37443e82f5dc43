"""The AsyncAPI description of the bus, generated from the topics and the message models.

python -m enaam.protocols.asyncapi > docs/asyncapi.json
"""

import json
import re
from typing import Any

from pydantic.json_schema import models_json_schema

from enaam.protocols import messages as m
from enaam.protocols.roles import ROLES
from enaam.protocols.topics import Topics

_T = Topics("{network}")
_SITE, _CLUSTER = "{site}", "{cluster}"

# Name: topic, message, its one writer, and whether it is retained.
CHANNELS: dict[str, tuple[str, type[m.Message], str, bool]] = {
    **{
        f"{role}Telemetry": (_T.telemetry(_SITE, role), it.telemetry, f"the {it.title}", False)
        for role, it in ROLES.items()
    },
    "agentStatus": (_T.status(_SITE, "{role}"), m.Status, "that agent", True),
    "handoff": (_T.handoff(_SITE, "{peer}"), m.Handoff, "the site's base station", False),
    **{
        f"{role}Command": (_T.control(_SITE, role), it.command, "the site's controller", False)
        for role, it in ROLES.items()
    },
    "plan": (_T.plan(_CLUSTER), m.Plan, "the leading controller", False),
    "layout": (_T.layout(_CLUSTER), m.Layout, "the leading controller", True),
    "clusterStatus": (_T.cluster_status(_CLUSTER), m.Status, "the leading controller", True),
    "heartbeat": (_T.heartbeat(_CLUSTER, "{controller}"), m.Heartbeat, "that controller", False),
    "savings": (_T.savings(_CLUSTER), m.Progress, "the leading live controller", True),
    "override": (_T.override(_SITE, "operator"), m.Override, "`enaam override`", True),
    "overrideCopy": (_T.override(_SITE, "controller"), m.Override, "the site's controller", True),
    "overrideStatus": (_T.override_status(_SITE), m.Override, "the site", True),
    "runProgress": (_T.run("progress"), m.Progress, "`enaam run`", True),
    "runFault": (_T.run("fault"), m.FaultNotice, "`enaam run`", False),
}


def document() -> dict[str, Any]:
    """The AsyncAPI 3 document, as JSON values."""
    models = dict.fromkeys(model for _, model, _, _ in CHANNELS.values())
    _, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "enaam", "version": "1"},
        "defaultContentType": "application/json",
        "channels": {name: _channel(*facts[:3]) for name, facts in CHANNELS.items()},
        "operations": {
            name: {
                "action": "send",
                "channel": {"$ref": f"#/channels/{name}"},
                "bindings": {"mqtt": {"qos": 0, "retain": retained}},
            }
            for name, (_, _, _, retained) in CHANNELS.items()
        },
        "components": {"schemas": schemas["$defs"]},
    }


def render() -> str:
    """The text of docs/asyncapi.json."""
    return json.dumps(document(), indent=1) + "\n"


def _channel(topic: str, model: type[m.Message], writer: str) -> dict[str, Any]:
    return {
        "address": topic,
        "description": f"Written by {writer}.",
        "parameters": {name: {} for name in re.findall(r"\{(\w+)\}", topic)},
        "messages": {
            model.__name__: {"payload": {"$ref": f"#/components/schemas/{model.__name__}"}}
        },
    }


if __name__ == "__main__":
    print(render(), end="")
