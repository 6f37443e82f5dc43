"""Commands that no agent may act on, made from ones that it may."""

import json
from random import Random

from enaam.broker.bus import Delivery
from enaam.model.timing import Timing

# A spoilt copy has an id of its own, so that telemetry shows it if it is obeyed.
_ID_OFFSET = 10**6


def spoil(delivery: Delivery, timing: Timing, random: Random) -> tuple[float, Delivery]:
    """A delay in seconds, and a replayed or corrupted copy of a command to deliver after it.

    With a delay of zero, the copy goes just before the command.
    """
    if random.random() < 0.5:
        return timing.step_s * random.choice((0.1, 1, 1.5, 8)) * random.uniform(0.1, 1), delivery
    command = json.loads(delivery.payload)
    copy = command | {"id": command["id"] + _ID_OFFSET}
    if random.random() < 0.2:
        outranked = copy | {"epoch": command["epoch"] - 1}
        return 1e-3, Delivery(delivery.topic, json.dumps(outranked).encode())
    spoilt = (
        (copy, True),
        (copy | {"expires": "2000-01-01T00:00:00Z"}, False),
        (copy | {"v": 2}, False),
        (copy | {"site": "elsewhere"}, False),
        (copy | {"until": None}, False),
        (command | _unsafe_fields(command), False),
    )
    body, retained = random.choice(spoilt)
    return 0.0, Delivery(delivery.topic, json.dumps(body).encode(), retained)


def _unsafe_fields(command: dict[str, object]) -> dict[str, object]:
    """Well-formed fields that ask for what a site must refuse or limit.

    That is no VMs, an empty battery, a generator's stop or run, no layers or a host out of range.
    """
    if "vms" in command:
        return {"vms": ""}
    odd = int(str(command["id"])) % 2
    if "floor_wh" in command:
        return {"floor_wh": 1.0, "generator": "run" if odd else "stop"}
    return {"action": "wake", "layers": 0} if odd else {"action": "sleep", "host": "elsewhere"}
