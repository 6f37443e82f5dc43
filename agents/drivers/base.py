"""What a driver is. A package adds its own under the entry point group `enaam.drivers`."""

import asyncio
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

from pydantic import Field

from enaam.agents.devices import DeviceError, EnergyReading, ServerReading
from enaam.model.radio import RadioState
from enaam.model.server import Vms
from enaam.model.site import Site
from enaam.runtime.clock import Clock
from enaam.runtime.supervisor import cancel_and_wait
from enaam.scenario.keys import Keys
from enaam.scenario.network import Network

log = logging.getLogger("enaam")

RESTART_S = 5.0
# Twice a full radio is no measurement, but a wrong counter or a marker such as 65535.
MAX_SHARE = 2.0
# Under the minute after which an agent gives up on any call.
Timeout = Annotated[float, Field(gt=0, le=50)]

K = TypeVar("K", bound=Keys)
T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    """Where a driver works. Unless `live`, none of its writing methods is called."""

    site: Site
    network: Network
    clock: Clock
    folder: Path
    live: bool


class Driver(ABC, Generic[K]):
    """The constructor does no I/O, and raises `ValueError` for options that cannot work.

    No method may block the event loop. Any exception from one is a fault of the device.
    """

    Options: ClassVar[type[Keys]] = Keys

    def __init__(self, options: K, setting: Setting) -> None:
        self.options = options
        self.setting = setting
        self.site = setting.site
        self.clock = setting.clock

    @abstractmethod
    async def read(self) -> Any: ...

    async def run(self) -> None:
        """Background work, such as keeping a connection. It is cancelled at the end."""

    async def check(self) -> list[str]:
        """For `enaam doctor`: what would hinder live control. Changes nothing."""
        return []


class RadioDriver(Driver[K]):
    """`has_timer`: it wakes by itself at `until_s`. `undo_s`: the longest that waking takes."""

    has_timer = False
    undo_s = 20.0

    @abstractmethod
    async def read(self) -> RadioState: ...

    @abstractmethod
    async def sleep(self, host: str, until_s: float) -> None:
        """Also called for each renewal of the lease. Return once the radio is asleep."""

    @abstractmethod
    async def wake(self) -> None:
        """Also called when it is awake. Return once it is."""


class Load(NamedTuple):
    """A radio's mean load, where 1 is full, over a period that began at `since_s`."""

    share: float
    since_s: float


class LoadDriver(Driver[K]):
    """`max_age_s`: how long a reading may take to arrive."""

    max_age_s = 600.0

    @abstractmethod
    async def read(self) -> Load: ...


class EnergyDriver(Driver[K]):
    """`has_timer`: it ends a floor by itself. `undo_s`: the longest that `self_use` takes."""

    has_timer = False
    undo_s = 20.0

    def __init_subclass__(cls, **options: Any) -> None:
        """A driver may define `keep_floor` under the name `hold`, as in the first release."""
        super().__init_subclass__(**options)
        names = ("keep_floor", "hold")
        nearest = next(vars(base) for base in cls.__mro__ if vars(base).keys() & names)
        if "keep_floor" not in nearest:
            cls.keep_floor = _call_hold  # type: ignore[assignment, method-assign]

    @abstractmethod
    async def read(self) -> EnergyReading: ...

    @abstractmethod
    async def keep_floor(self, floor_wh: float, until_s: float) -> None: ...

    @abstractmethod
    async def self_use(self) -> None: ...


async def _call_hold(driver: Any, floor_wh: float, until_s: float) -> None:
    await driver.hold(floor_wh, until_s)


class ServerDriver(Driver[K]):
    @abstractmethod
    async def read(self) -> ServerReading: ...

    @abstractmethod
    async def set_vms(self, vms: Vms, governed: bool) -> None: ...


@asynccontextmanager
async def running(drivers: Iterable[Driver[Any]]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(_keep_running(driver)) for driver in drivers]
    try:
        await asyncio.sleep(0)
        yield
    finally:
        await cancel_and_wait(tasks)


async def _keep_running(driver: Driver[Any]) -> None:
    while True:
        try:
            return await driver.run()
        except Exception:
            log.exception("%s: %s crashed and will restart", driver.site.id, type(driver).__name__)
        await asyncio.sleep(RESTART_S)


def describe(error: BaseException) -> str:
    if isinstance(error, DeviceError):
        return str(error)
    return f"{type(error).__name__} {error}".strip()


class Worker:
    """Runs blocking calls, one at a time, in threads that cannot keep the process from ending."""

    def __init__(self, what: str, timeout_s: float) -> None:
        self._what = what
        self._timeout_s = timeout_s
        self._thread: threading.Thread | None = None

    async def call(self, work: Callable[[], T]) -> T:
        result: Future[T] = Future()
        result.set_running_or_notify_cancel()

        def run() -> None:
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

        try:
            async with asyncio.timeout(self._timeout_s):
                while self._thread and self._thread.is_alive():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                self._thread = threading.Thread(target=run, daemon=True)
                self._thread.start()
                return await asyncio.wrap_future(result)
        except TimeoutError:
            raise DeviceError(f"{self._what} did not answer in {self._timeout_s:g} s") from None
