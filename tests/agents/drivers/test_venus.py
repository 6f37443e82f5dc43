import time
from contextlib import asynccontextmanager
from datetime import datetime

import pytest
from brokers import mosquitto
from helpers.mast import driver
from helpers.stand_ins import eventually, gx

from enaam.agents.devices import DeviceError, EnergyReading
from enaam.agents.drivers.base import running
from enaam.runtime.clock import Clock

SOC = "system/0/Dc/Battery/Soc"
ZONE = "settings/0/Settings/System/TimeZone"


@pytest.fixture(scope="module")
def broker():
    with mosquitto() as server:
        yield server


@asynccontextmanager
async def venus(broker, at="2024-06-01T12:00:00Z", **options):
    clock = Clock(datetime.fromisoformat(at).timestamp(), time.time())
    async with gx(broker, clock) as device:
        options = {"url": broker.url, "portal_id": device.portal_id, **options}
        battery = driver("energy", "venus", options, None, clock)
        async with running([battery]):
            yield device, battery


async def change(device, battery, path, value):
    """Until the driver has heard of it. A read may else be answered by an older message."""
    device.change(path, value)
    await eventually(lambda: battery._values.get(path) == value)


async def test_phases_add_up_nulls_are_skipped_and_later_keepalives_are_quiet(broker):
    async with venus(broker) as (device, battery):
        assert await battery.read() == EnergyReading(960, 50, 60, 180, True, 720)
        await change(device, battery, "system/0/Ac/ActiveIn/Source", 240)
        assert not (await battery.read()).grid_ok
        assert await battery.check() == []
        assert [b"suppress-republish" in each for each in device.keepalives] == [False, True, True]
        assert device.writes == []


@pytest.mark.parametrize("value", [None, "full", 140, "vanished"])
async def test_a_null_absurd_or_vanished_battery_is_a_fault_until_it_is_back(broker, value):
    async with venus(broker) as (device, battery):
        await battery.read()
        device.vanish(SOC) if value == "vanished" else device.change(SOC, value)
        with pytest.raises(DeviceError, match="state of charge"):
            await battery.read()
        await change(device, battery, SOC, 50)
        assert (await battery.read()).battery_wh == 1200


async def test_old_values_do_not_stand_in_for_a_silent_device(broker):
    async with venus(broker) as (device, battery):
        await battery.read()
        device.answers = False
        battery.options = battery.options.model_copy(update={"timeout_s": 0.2})
        with pytest.raises(DeviceError, match="did not answer"):
            await battery.read()


@pytest.mark.parametrize(
    ("zone", "at", "ahead_s"),
    [
        ("Asia/Kathmandu", "2024-06-01T18:00:00Z", 0),  # From Saturday into Sunday there.
        ("/UTC", "2024-06-02T00:00:10Z", 0),
        ("America/Lima", "2024-06-01T12:00:00Z", -4000),
        ("Europe/Rome", "2024-10-27T00:40:00Z", 0),  # The clocks go back in 20 minutes.
    ],
)
async def test_a_hold_ends_in_time_on_the_devices_own_clock(broker, zone, at, ahead_s):
    async with venus(broker, at) as (device, battery):
        device.values[ZONE], device.ahead_s = zone, ahead_s
        until_s = battery.clock.now() + 3000
        await battery.keep_floor(1201, until_s)
        device.values[ZONE] = zone.lstrip("/")
        assert (device.window("Soc"), device.window("AllowDischarge")) == (51, 1)
        assert device.writes[-1][0].endswith("/Day")
        assert device.charges_at(until_s - 10) == device.charging == (zone != "Europe/Rome")
        assert not any(device.charges_at(until_s + s) for s in range(1, 86_400, 60))
        await battery.self_use()
        assert device.window("Day") < 0


async def test_a_write_that_is_not_taken_is_a_fault(broker):
    async with venus(broker) as (device, battery):
        await battery.read()
        device.obeys = False
        battery.options = battery.options.model_copy(update={"timeout_s": 0.3})
        with pytest.raises(DeviceError, match="did not"):
            await battery.keep_floor(2000, battery.clock.now() + 600)
        assert device.window("Day") < 0


async def test_settings_that_would_defeat_control_are_pointed_out(broker):
    async with venus(broker) as (device, battery):
        device.values["settings/0/Settings/CGwacs/BatteryLife/State"] = 9
        device.values["settings/0/Settings/CGwacs/BatteryLife/MinimumSocLimit"] = 10
        reserve, mode = await battery.check()
        assert "reserve of 30%" in reserve
        assert "optimized" in mode
        with pytest.raises(DeviceError, match="optimized"):
            await battery.keep_floor(2000, battery.clock.now() + 600)
