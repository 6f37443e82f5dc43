import asyncio
import copy

import pytest
from helpers.mast import driver
from helpers.stand_ins import INVERTER, eventually, inverter, registers_of, sunspec_model
from hypothesis import given
from hypothesis import strategies as st
from support import free_port

from enaam.agents.devices import DeviceError, EnergyReading
from enaam.agents.drivers.base import running
from enaam.agents.drivers.sunspec.points import POINTS, Model
from enaam.runtime.clock import Clock


def sunspec(device, clock=None, **options):
    options = {"host": "127.0.0.1", "port": device.port, **options}
    return driver("energy", "sunspec", options, None, clock)


def changed(number, **points):
    models = copy.deepcopy(INVERTER)
    models[number] = {k: v for k, v in (models.get(number, {}) | points).items() if v is not None}
    return models


@pytest.mark.parametrize("number", sorted(POINTS))
def test_every_point_is_where_the_published_model_puts_it(number):
    published = sunspec_model(number, {}).points
    for name, point in POINTS[number].items():
        theirs = published[name]
        assert theirs.offset - 2 == point.offset
        assert theirs.pdef["type"].replace("enum", "uint").replace("bitfield", "uint") == point.type
        assert point.scale == (published[theirs.sf].offset - 2 if theirs.sf else None)


@given(st.integers(-32767, 32767), st.integers(-10, 10))
def test_signs_and_scale_factors_agree_with_pysunspec2(raw, power):
    theirs = sunspec_model(124, {"OutWRte": raw, "InOutWRte_SF": power})
    ours = Model(124, 0, registers_of(theirs)[2:])
    assert ours.get("OutWRte") == pytest.approx(theirs.points["OutWRte"].cvalue)
    assert ours.encode("OutWRte", ours.get("OutWRte")) == raw & 0xFFFF
    assert ours.get("ChaState") is None


@pytest.mark.parametrize("base", [40_000, 0, 50_000])
async def test_models_are_found_at_each_base_and_the_battery_is_not_solar(base):
    async with inverter(base=base) as device:
        assert await sunspec(device).read() == EnergyReading(960, 50, 60, 180, True, 720)
        assert await sunspec(device).check() == []
        assert device.writes == []


async def test_float_models_a_battery_model_and_an_exporting_meter_read_right():
    models = {1: {}, 113: {"W": 300.5}, 802: {"SoC": 55, "SoC_SF": 0}, 213: {"W": 100.0, "Hz": 0.0}}
    async with inverter(models) as device:
        reading = await sunspec(device, import_sign=-1).read()
    assert reading == EnergyReading(pytest.approx(1320), None, 0, 200.5, grid_ok=False)


async def test_power_is_the_mean_of_the_step():
    async with inverter() as device:
        battery = sunspec(device)
        await battery.read()
        device.set(203, "W", 100)
        assert (await battery.read()).grid_w == 80


async def test_a_hold_is_a_timed_charge_as_pysunspec2_reads_it():
    async with inverter() as device:
        battery = sunspec(device)
        await battery.keep_floor(1500, battery.clock.now() + 3600)
        storage = (await device.as_pysunspec2_reads_it())[124][0]
        assert storage.OutWRte.cvalue == -25  # 1,200 W of 4,800
        assert (storage.StorCtl_Mod.value, storage.ChaGriSet.value) == (2, 1)
        assert storage.InOutWRte_RvrtTms.value == 60
        assert device.writes[0][0] == "InOutWRte_RvrtTms"
        await battery.self_use()
        storage = (await device.as_pysunspec2_reads_it())[124][0]
        assert (storage.StorCtl_Mod.value, storage.ChaGriSet.value) == (0, 0)


async def test_charging_stops_at_the_floor_and_an_outage_or_surplus_frees_the_battery():
    async with inverter() as device:
        battery = sunspec(device, Clock(speed=50))
        async with running([battery]):
            await battery.keep_floor(1200, battery.clock.now() + 3600)
            device.set(124, "ChaState", 5000)
            await eventually(lambda: device.storage("OutWRte") == 0)
            assert device.storage("StorCtl_Mod") == 2
            device.set(124, "ChaState", 6000)
            await eventually(lambda: device.storage("StorCtl_Mod") == 0)
            device.set(124, "ChaState", 4000)
            await eventually(lambda: device.charging)
            device.set(203, "Hz", 0)
            await eventually(lambda: device.storage("StorCtl_Mod") == 0)


async def test_the_revert_timer_alone_ends_a_charge_in_time():
    async with inverter() as device:
        battery = sunspec(device, Clock(speed=50))
        until_s = battery.clock.now() + 2 * 50
        await battery.keep_floor(2000, until_s)
        assert ("StorCtl_Mod", 2) in device.writes
        await battery.clock.sleep_until(until_s)
        assert not device.charging


@pytest.mark.parametrize("trouble", ["refuse", "ignore", "lack"])
async def test_no_charge_starts_without_the_revert_timer(trouble):
    lacking = changed(124, InOutWRte_RvrtTms=None)
    async with inverter(lacking if trouble == "lack" else INVERTER) as device:
        getattr(device, trouble, set()).add("InOutWRte_RvrtTms")
        battery = sunspec(device)
        with pytest.raises(DeviceError, match="InOutWRte_RvrtTms"):
            await battery.keep_floor(2000, battery.clock.now() + 3600)
        assert not device.charging


async def test_a_lost_state_of_charge_ends_the_charge():
    async with inverter() as device:
        battery = sunspec(device)
        await battery.keep_floor(2000, battery.clock.now() + 3600)
        device.set(124, "ChaState", 0xFFFF)
        with pytest.raises(DeviceError, match="no state of charge"):
            await battery.read()
        assert not device.charging


@pytest.mark.parametrize(
    ("models", "options", "words"),
    [
        (changed(124, ChaState=25_000), {}, "250%"),
        (changed(124, ChaState_SF=None), {}, "no state of charge"),
        (changed(103, St=7), {}, "reports a fault"),
        (changed(103, W_SF=9), {}, r"e\+12 W"),
        (INVERTER, {"solar_inputs": [7]}, "input 7 of 4"),
        (INVERTER, {"unit": 9, "timeout_s": 0.2}, "no SunSpec map|did not answer"),
        (INVERTER, {"port": free_port()}, "cannot connect"),
    ],
)
async def test_nonsense_is_a_fault(models, options, words):
    async with inverter(models) as device:
        with pytest.raises(DeviceError, match=words):
            await sunspec(device, **options).read()


async def test_a_hung_inverter_does_not_swallow_the_callers_timeout():
    async with inverter() as device:
        device.hangs = True
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.2):
                await sunspec(device).read()
