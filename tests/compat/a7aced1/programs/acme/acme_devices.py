"""A vendor's drivers. Each notes what it is told in SITE.journal, beside the scenario."""

import asyncio
import json

from enaam import Vms
from enaam.agents.devices import DeviceError, EnergyReading, ServerReading
from enaam.agents.drivers.base import EnergyDriver, RadioDriver, ServerDriver, Setting, Timeout
from enaam.scenario.keys import Keys


class AcmeOptions(Keys):
    timeout_s: Timeout = 5.0


async def note(driver, call, **arguments):
    def write():
        with (driver.setting.folder / f"{driver.site.id}.journal").open("a") as file:
            file.write(line + "\n")

    entry = {"call": call, "at_s": driver.clock.now(), "live": driver.setting.live}
    line = json.dumps(entry | arguments)
    async with asyncio.timeout(driver.options.timeout_s):
        await asyncio.to_thread(write)


class Radio(RadioDriver[AcmeOptions]):
    Options = AcmeOptions
    has_timer = True
    wakes_s = 0.0

    async def read(self):
        return "asleep" if self.clock.now() < self.wakes_s else "awake"

    async def sleep(self, host, until_s):
        await note(self, "sleep", host=host, until_s=until_s)
        self.wakes_s = until_s

    async def wake(self):
        await note(self, "wake")
        self.wakes_s = 0.0


class Energy(EnergyDriver[AcmeOptions]):
    Options = AcmeOptions
    has_timer = True
    undo_s = 10.0
    connected = False

    async def run(self):
        self.connected = True
        await asyncio.Event().wait()

    async def read(self):
        if not self.connected:
            raise DeviceError("no connection")
        if (self.setting.folder / f"{self.site.id}.fuse").exists():
            raise DeviceError("the fuse has blown")
        stored_wh = self.site.battery.capacity_wh / 2
        return EnergyReading(stored_wh, 40.0, grid_w=110.0, consumed_w=150.0, grid_ok=True)

    async def hold(self, floor_wh, until_s):
        await note(self, "hold", floor_wh=floor_wh, until_s=until_s)

    async def self_use(self):
        await note(self, "self_use")


class Server(ServerDriver[AcmeOptions]):
    Options = AcmeOptions

    def __init__(self, options: AcmeOptions, setting: Setting):
        super().__init__(options, setting)
        self.vms = Vms.parse(f"{setting.network.sites[self.site.id].server.max_vms}@8")

    async def check(self):
        return [] if self.setting.live else ["the licence is for reading only"]

    async def read(self):
        return ServerReading(self.vms, demand=0.1, served=0.098)

    async def set_vms(self, vms, governed):
        await note(self, "set_vms", vms=str(vms), count=vms.count, governed=governed)
        self.vms = vms
