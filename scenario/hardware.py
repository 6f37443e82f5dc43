"""Lay the keys of `[radio]`, `[server]` and `[battery]` over a set of defaults."""

from dataclasses import replace

from enaam.model.battery import NO_BATTERY
from enaam.model.errors import InputError
from enaam.model.server import NO_SERVER
from enaam.scenario.keys import BatteryKeys, RadioKeys, ServerKeys
from enaam.scenario.presets import RADIOS, Hardware


def overlay(base: Hardware, radio: RadioKeys, server: ServerKeys, battery: BatteryKeys) -> Hardware:
    radio_keys, server_keys, battery_keys = (
        keys.model_dump(exclude_none=True) for keys in (radio, server, battery)
    )
    preset = RADIOS.get(radio_keys.pop("preset", ""), base.radio)
    if server.rates_mb_s:
        server_keys["rates_mb_s"] = tuple(sorted(set(server.rates_mb_s)))
    return Hardware(
        replace(preset, **radio_keys),
        replace(base.server, **server_keys),
        replace(base.battery, **battery_keys),
    )


def fitted(hardware: Hardware, place: str) -> Hardware:
    """Check that the figures agree with each other, and leave out what has no size."""
    radio = hardware.radio
    server = hardware.server if hardware.server.present else NO_SERVER
    battery = hardware.battery if hardware.battery.present else NO_BATTERY
    pairs = [
        ("radio", radio, "sleep_w", "idle_w"),
        ("radio", radio, "idle_w", "full_w"),
        ("server", server, "vm_idle_w", "vm_full_w"),
        ("server", server, "min_vms", "max_vms"),
        ("battery", battery, "low", "up"),
    ]
    wrong = [
        f"{table}.{low} ({getattr(part, low):g}) is above {table}.{high} ({getattr(part, high):g})"
        for table, part, low, high in pairs
        if getattr(part, low) > getattr(part, high)
    ]
    if wrong:
        raise InputError(f"{place}: {'; '.join(wrong)}. Lower the first or raise the second.")
    return Hardware(radio, server, battery)
