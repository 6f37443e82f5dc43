"""A site's hardware: the presets, a scenario's overrides of them, and consistency checks."""

from dataclasses import replace
from typing import NamedTuple

from enaam.model.battery import NO_BATTERY, Battery
from enaam.model.errors import InputError
from enaam.model.generator import Generator
from enaam.model.radio import Layer, Radio
from enaam.model.server import NO_SERVER, Server
from enaam.scenario.keys import BatteryKeys, GeneratorKeys, RadioKeys, ServerKeys

# The classes of the EARTH power model (Auer et al., 2011), for a whole site.
RADIOS = {
    "macro": Radio(780.0, 1344.0, 450.0),
    "rrh": Radio(504.0, 840.0, 336.0),
    "micro": Radio(112.0, 144.8, 78.0),
    "pico": Radio(13.6, 14.6, 8.6),
    "femto": Radio(9.6, 10.4, 5.8),
}


class Hardware(NamedTuple):
    """A radio, a server, a battery and a generator. The defaults are the `physical` profile's.

    `Site(id, lat, lon, **hardware._asdict())` builds a site from it.
    """

    radio: Radio = Radio()
    server: Server = Server()
    battery: Battery = Battery()
    generator: Generator = Generator()


def paper_hardware(slot_h: float = 0.5) -> Hardware:
    """The parameter table of Dlamini et al. (2019), with one unit per slot written as 1 W.

    The paper gives no value for the power-saving share epsilon or for the load term. Both take
    the ratios of the EARTH micro cell: epsilon is 0.696, and full load adds 29.3%.
    """
    micro, idle_w = RADIOS["micro"], 10.6
    capacity_wh = 490_000 * slot_h
    return Hardware(
        Radio(idle_w, idle_w * micro.full_w / micro.idle_w, idle_w * micro.sleep_w / micro.idle_w),
        Server(idle_w=3.0, vm_idle_w=4.0, vm_full_w=10.0, vm_switch_wh=0.05 * slot_h),
        # The paper has no power limit. This one fills the battery in a minute, the shortest step.
        Battery(capacity_wh=capacity_wh, efficiency=1.0, max_w=capacity_wh * 60),
    )


def overlay(
    base: Hardware,
    radio: RadioKeys,
    server: ServerKeys,
    battery: BatteryKeys,
    generator: GeneratorKeys,
) -> Hardware:
    """`base` overridden by every key that is set."""
    server_keys = server.model_dump(exclude_none=True)
    if server.rates_mb_s:
        server_keys["rates_mb_s"] = tuple(sorted(set(server.rates_mb_s)))
    return Hardware(
        _radio(base.radio, radio),
        replace(base.server, **server_keys),
        replace(base.battery, **battery.model_dump(exclude_none=True)),
        replace(base.generator, **generator.model_dump(exclude_none=True)),
    )


def _radio(base: Radio, keys: RadioKeys) -> Radio:
    """A preset is applied first. It, or any of the three powers, makes a radio of one layer."""
    fixed_w = base.fixed_w if keys.fixed_w is None else keys.fixed_w
    if keys.layers:
        return Radio.of_layers([Layer(**layer.model_dump()) for layer in keys.layers], fixed_w)
    powers = keys.model_dump(exclude_none=True, include={"idle_w", "full_w", "sleep_w"})
    layers = () if keys.states_powers else base.layers
    return replace(RADIOS.get(keys.preset or "", base), **powers, fixed_w=fixed_w, layers=layers)


def checked_hardware(hardware: Hardware, place: str) -> Hardware:
    """The hardware, checked, with `NO_SERVER` or `NO_BATTERY` for a part of size zero.

    Raises an `InputError` that starts with `place` if a lower figure is above its upper one.
    """
    radio = hardware.radio
    server = hardware.server if hardware.server.present else NO_SERVER
    battery = hardware.battery if hardware.battery.present else NO_BATTERY
    pairs = [
        ("radio", radio, "sleep_w", "idle_w"),
        ("radio", radio, "idle_w", "full_w"),
        ("server", server, "vm_idle_w", "vm_full_w"),
        ("server", server, "min_vms", "max_vms"),
        ("battery", battery, "low", "up"),
        ("generator", hardware.generator, "start", "stop"),
    ]
    wrong = [
        f"{table}.{low} ({getattr(part, low):g}) is above {table}.{high} ({getattr(part, high):g})"
        for table, part, low, high in pairs
        if getattr(part, low) > getattr(part, high)
    ]
    if wrong:
        raise InputError(f"{place}: {'; '.join(wrong)}. Lower the first or raise the second.")
    return Hardware(radio, server, battery, hardware.generator)
