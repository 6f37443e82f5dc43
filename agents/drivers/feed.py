"""What the drivers that listen to a device's own MQTT broker share."""

import json
import math
from collections.abc import Sequence
from typing import Any

from enaam.agents.drivers.base import Setting, Timeout
from enaam.broker.client.access import CA_FILE, PASSWORD_FILE, BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.model.errors import InputError
from enaam.scenario.keys import Keys

MAX_PAYLOAD_BYTES = 64 * 1024


class FeedOptions(Keys):
    """The options for reaching a device's own MQTT broker."""

    url: str
    password_file: str | None = None
    ca_file: str | None = None
    timeout_s: Timeout = 5.0


def feed_bus(options: FeedOptions, setting: Setting) -> MqttBus:
    """A bus to the device's broker, not yet connected.

    It ignores the environment's `ENAAM_MQTT_*`, so that no device sees the site's own login.
    """
    files = {PASSWORD_FILE: options.password_file, CA_FILE: options.ca_file}
    environ = {name: str(setting.folder / path) for name, path in files.items() if path}
    try:
        access = BrokerAccess.resolve(options.url, environ)
    except InputError as error:
        text = str(error).replace(PASSWORD_FILE, "password_file").replace(CA_FILE, "ca_file")
        raise ValueError(text.replace("set ENAAM_MQTT_USER", "put it in the url")) from None
    return MqttBus(access, f"enaam-{setting.site.id}")


def value_in(payload: bytes, keys: Sequence[str]) -> Any:
    """What a JSON payload holds under these nested keys, or None."""
    try:
        value = json.loads(payload[:MAX_PAYLOAD_BYTES])
        for key in keys:
            value = value[key]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return value


def number(value: Any) -> float | None:
    """A JSON value as a float, or None unless it is a finite number of plausible size."""
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e15:
        return None
    return float(value) if math.isfinite(value) else None
