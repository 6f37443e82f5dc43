"""An edge server whose VMs are a named pool of libvirt domains."""

import time
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, TypeVar

import libvirt
from pydantic import Field

from enaam.agents.devices import DeviceError, ServerReading
from enaam.agents.drivers.base import ServerDriver, Setting, Timeout, Worker
from enaam.model.server import Vms
from enaam.scenario.keys import Keys, Positive
from enaam.scenario.notices import quote

DEFAULT_PERIOD_US = 100_000
LEAST_QUOTA_US = 1000
FULL_WEIGHT = 256
_RUNNING = (libvirt.VIR_DOMAIN_RUNNING, libvirt.VIR_DOMAIN_BLOCKED)

T = TypeVar("T")

# Each failure is raised as well, so libvirt need not print it.
libvirt.registerErrorHandler(lambda *_: None, None)


class PoolOptions(Keys):
    """The options of the `libvirt` driver. `pool` has names of domains, or patterns."""

    uri: str = Field(min_length=1)
    pool: Annotated[list[str], Field(min_length=1)]
    shutdown_s: Positive = 300.0
    timeout_s: Timeout = 45.0


class VmPool(ServerDriver[PoolOptions]):
    """The `libvirt` driver: it starts and stops the pool's VMs, and sets their CPU shares.

    VMs are asked to shut down, and never destroyed. One that is paused is left alone.
    """

    Options = PoolOptions

    def __init__(self, options: PoolOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        if any(not name[:1].strip("*?[") for name in options.pool):
            raise ValueError('pool could match any VM. Start each name with text, as in "edge-*".')
        self._worker = Worker("libvirt", options.timeout_s)
        self._connection: Any = None
        self._stopping_s: dict[str, float] = {}
        self._rates: dict[str, float] = {}

    async def read(self) -> ServerReading:
        return ServerReading(await self._call(self._read), demand=None, served=None)

    async def set_vms(self, vms: Vms, governed: bool) -> None:
        await self._call(lambda pool: self._set(pool, vms, governed))

    async def _call(self, work: Callable[[Mapping[str, Any]], T]) -> T:
        def attempt() -> T:
            try:
                return work(self._pool())
            except libvirt.libvirtError as error:
                self._connection = None
                raise DeviceError(f"libvirt: {error}") from None

        return await self._worker.call(attempt)

    def _pool(self) -> dict[str, Any]:
        """The pool's domains by name. All access goes through it, so no other is ever touched."""
        if self._connection is None:
            connect = libvirt.open if self.setting.live else libvirt.openReadOnly
            self._connection = connect(self.options.uri)
        # A transient domain would be gone for good after a shutdown.
        domains = self._connection.listAllDomains(libvirt.VIR_CONNECT_LIST_DOMAINS_PERSISTENT)
        pool = {
            domain.name(): domain
            for domain in sorted(domains, key=lambda domain: domain.name())
            if any(fnmatchcase(domain.name(), pattern) for pattern in self.options.pool)
        }
        if len(pool) != (wanted := self.site.server.max_vms):
            raise DeviceError(f"the pool matches {len(pool)} VMs, but max_vms is {wanted}")
        return pool

    def _serving(self, pool: Mapping[str, Any]) -> list[str]:
        active = {name for name, domain in pool.items() if domain.isActive()}
        self._stopping_s = {name: at for name, at in self._stopping_s.items() if name in active}
        running = (name for name, domain in pool.items() if domain.state()[0] in _RUNNING)
        return [name for name in running if name not in self._stopping_s]

    def _read(self, pool: Mapping[str, Any]) -> Vms:
        serving, limit_s = self._serving(pool), self.options.shutdown_s
        late = [name for name, at in self._stopping_s.items() if time.monotonic() - at > limit_s]
        for name in late:
            del self._stopping_s[name]
        if late:
            raise DeviceError(f"the VM {quote(late[0])} did not shut down in {limit_s:g} s")
        top_mb_s = self.site.server.rates_mb_s[-1]
        return Vms.of((1, self._rates.get(name, top_mb_s)) for name in serving)

    def _set(self, pool: Mapping[str, Any], vms: Vms, governed: bool) -> None:
        rates = [rate for count, rate in vms.groups for _ in range(count)]
        serving = self._serving(pool)
        stopped = [name for name, domain in pool.items() if not domain.isActive()]
        chosen = (serving + stopped)[: len(rates)]
        for name, rate in zip(chosen, rates, strict=False):
            domain = pool[name]
            if name in stopped:
                domain.create()
            share = None if governed else rate / self.site.server.rates_mb_s[-1]
            domain.setSchedulerParameters(cpu_limits(domain.schedulerParameters(), share))
            self._rates[name] = rate
        for name in serving[len(rates) :]:
            pool[name].shutdown()
            self._stopping_s[name] = time.monotonic()
        # One that is still shutting down starts at the next step, when the count is found short.
        if len(chosen) + len(self._stopping_s) < len(rates):
            raise DeviceError(f"only {len(chosen)} of {len(rates)} VMs can run: see to the others")


def cpu_limits(offered: Mapping[str, int], share: float | None) -> dict[str, int]:
    """The scheduler parameters that give a VM this share of its CPUs. None is no limit."""
    if "vcpu_quota" in offered:
        period_us = offered.get("vcpu_period") or DEFAULT_PERIOD_US
        quota_us = -1 if share is None else max(round(share * period_us), LEAST_QUOTA_US)
        return {"vcpu_quota": quota_us}
    if "weight" in offered:
        return {"weight": max(round(FULL_WEIGHT * (1.0 if share is None else share)), 1)}
    raise DeviceError("this hypervisor has neither vcpu_quota nor weight to set a CPU share")
