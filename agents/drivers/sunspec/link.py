"""Find, read and write SunSpec models over Modbus TCP."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Iterable
from contextlib import asynccontextmanager
from typing import Any

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from enaam.agents.devices import DeviceError
from enaam.agents.drivers.sunspec.points import BASES, END, MARKER, POINTS, Model

MAX_MODELS = 100
MAX_MODEL_REGISTERS = 1000
REGISTERS_PER_READ = 125

# Each failure is raised, and reported once, as a DeviceError.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Refused(DeviceError):
    """The device answered with a Modbus exception."""


class SunSpecLink:
    """A Modbus TCP client for one device, which remembers where each unit's models are."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._name = f"{host}:{port}"
        self._maps: dict[int, dict[int, tuple[int, int]]] = {}

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Connect for the duration of the context.

        Keep it short: many inverters accept one client, and the watchdog may need to connect.
        """
        self._client = AsyncModbusTcpClient(
            self._host, port=self._port, timeout=self._timeout_s, retries=0, reconnect_delay=0
        )
        try:
            if not await self._request(self._client.connect()):
                raise DeviceError(f"cannot connect to {self._name}")
            yield
        except DeviceError:
            self._maps.clear()  # New firmware or settings may have moved the models.
            raise
        finally:
            self._client.close()

    async def model(self, unit: int, ids: Iterable[int]) -> Model | None:
        """Read the first of these models that the unit has. None if it has none of them."""
        if unit not in self._maps:
            self._maps[unit] = await self._discover(unit)
        found = next((each for each in ids if each in self._maps[unit]), None)
        if found is None:
            return None
        address, length = self._maps[unit][found]
        registers = await self._read(unit, address, 2 + min(length, MAX_MODEL_REGISTERS))
        if registers[:2] != [found, length]:
            raise DeviceError(f"{self._name} has moved its SunSpec model {found}")
        return Model(found, address + 2, registers[2:])

    async def write(self, unit: int, model: Model, name: str, value: float) -> None:
        """Write one point and read it back, because a device may silently ignore a write."""
        raw, address = model.encode(name, value), model.address + POINTS[model.id][name].offset
        if raw is None:
            raise DeviceError(f"{self._name} does not implement {name} = {value:g}")
        answer = await self._request(self._client.write_registers(address, [raw], device_id=unit))
        if answer.isError():
            raise Refused(f"{self._name} refused to set {name} (code {answer.exception_code})")
        if await self._read(unit, address, 1) != [raw]:
            raise DeviceError(f"{self._name} ignored {name} = {value:g}")

    async def _discover(self, unit: int) -> dict[int, tuple[int, int]]:
        address = await self._base(unit) + len(MARKER)
        found: dict[int, tuple[int, int]] = {}
        for _ in range(MAX_MODELS):
            try:
                model, length = await self._read(unit, address, 2)
            except Refused:  # Some devices leave out the end marker.
                break
            if model in (END, 0) or address + length + 4 > 0x10000:
                break
            found.setdefault(model, (address, length))
            address += 2 + length
        return found

    async def _base(self, unit: int) -> int:
        for base in BASES:
            try:
                if await self._read(unit, base, len(MARKER)) == MARKER:
                    return base
            except Refused:
                continue
        raise DeviceError(f"unit {unit} at {self._name} has no SunSpec map")

    async def _read(self, unit: int, address: int, count: int) -> list[int]:
        registers: list[int] = []
        while len(registers) < count:
            start, size = address + len(registers), min(count - len(registers), REGISTERS_PER_READ)
            request = self._client.read_holding_registers(start, count=size, device_id=unit)
            answer = await self._request(request)
            if answer.isError():
                raise Refused(
                    f"{self._name} refused to read {start} (code {answer.exception_code})"
                )
            if len(answer.registers) != size:
                raise DeviceError(f"{self._name} sent {len(answer.registers)} of {size} registers")
            registers += answer.registers
        return registers

    async def _request(self, request: Awaitable[Any]) -> Any:
        try:
            return await request
        except (ModbusException, OSError) as error:
            raise DeviceError(f"{self._name} did not answer ({type(error).__name__})") from None
        finally:
            # pymodbus may swallow a cancellation, or turn it into an error of its own.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
