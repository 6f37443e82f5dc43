"""The simulated hardware. It lives outside the agents, and what it records is ground truth.

It holds one state for a whole step: the one in force a tenth of the way in. Agents can read a
step's figures only once the step has ended. Every method takes the true time.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from enaam.agents.devices import EnergyReading, Load, ServerReading
from enaam.lab.faults.file import ActorId, Fault
from enaam.model.generator import STOPPED, Generator, GeneratorRun
from enaam.model.radio import RadioState
from enaam.model.server import Vms
from enaam.model.site import Orders, Site
from enaam.model.timing import SETTLING_SHARE
from enaam.scenario.scenario import Scenario

# Under `low-reserve`, a battery discharges by itself to this share of the scenario's reserve.
LOW_RESERVE_SHARE = 0.2


class LedgerRow(NamedTuple):
    """One site in one step. The fields are the ledger's columns."""

    site: str
    radio: RadioState
    host: str
    offered: float
    carried: float
    vms: Vms
    edge_served: float
    consumed_wh: float
    solar_wh: float
    grid_wh: float
    spilled_wh: float
    battery_wh: float
    layers: int
    generator_wh: float
    fuel_l: float
    exported_wh: float


@dataclass(slots=True)
class _Arriving:
    """The load that comes to a radio: as `traffic`, and as the share of the radio `needed`."""

    traffic: float = 0.0
    needed: float = 0.0


class _Played(NamedTuple):
    """A site's step: its row, how full its awake layers were, and the energy that it lacked."""

    row: LedgerRow
    busy: float
    unmet_wh: float
    run: GeneratorRun


@dataclass(slots=True)
class _Hardware:
    """One site's settings, timers and stored energy, and the spans of its faults."""

    site: Site
    down_s: list[tuple[float, float]]
    outages_s: list[tuple[float, float]]
    jams_s: list[tuple[float, float]]
    low_reserve_s: list[tuple[float, float]]
    no_start_s: list[tuple[float, float]]
    stored_wh: float
    vms: Vms
    vm_count: int
    governed: bool = True
    host: str = ""
    wake_s: float = 0.0
    saving_s: float = 0.0
    floor_wh: float = 0.0
    floor_s: float = 0.0
    layers: int = 0
    layers_s: float = 0.0
    run: GeneratorRun = STOPPED
    run_until_s: float = 0.0
    dark: bool = False

    def broken(self, time_s: float) -> bool:
        return _within(self.down_s, time_s)

    def grid_ok(self, time_s: float) -> bool:
        return self.site.grid and not _within(self.outages_s, time_s)

    def power_plant(self, time_s: float) -> Site:
        """The site with its battery and generator as the faults leave them."""
        site = self.site
        if _within(self.low_reserve_s, time_s):
            battery = replace(site.battery, low=LOW_RESERVE_SHARE * site.battery.low)
            site = replace(site, battery=battery)
        if self.run == STOPPED and _within(self.no_start_s, time_s):
            site = replace(site, generator=Generator())
        return site

    def orders(self, time_s: float) -> Orders:
        floor_wh = self.floor_wh if time_s < self.floor_s else 0.0
        return Orders(floor_wh, True if time_s < self.run_until_s else None)

    def awake_layers(self, time_s: float) -> int:
        if self.handed_to(time_s):
            return 0
        return self.layers if time_s < self.layers_s else self.site.radio.layer_count

    def can_wake_s(self, time_s: float) -> float:
        """The first moment from `time_s` on at which no `wake-fails` fault holds the radio."""
        for begin_s, end_s in self.jams_s:
            time_s = end_s if begin_s <= time_s < end_s else time_s
        return time_s

    def timer_s(self, now_s: float, until_s: float) -> float:
        """When a timer wakes the radio. One that fails comes back awake, however short that is."""
        failures_s = (begin_s for begin_s, _ in self.down_s if begin_s > now_s)
        return min([self.can_wake_s(until_s), *failures_s])

    def handed_to(self, time_s: float) -> str:
        return self.host if time_s < self.wake_s else ""


def _within(spans_s: list[tuple[float, float]], time_s: float) -> bool:
    """Whether a time lies in one of these spans, which are `_merged`."""
    place = bisect_right(spans_s, (time_s, math.inf))
    return place > 0 and time_s < spans_s[place - 1][1]


def _merged(spans_s: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    joined: list[tuple[float, float]] = []
    for begin_s, end_s in sorted(spans_s):
        if joined and begin_s <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end_s)
        else:
            joined.append((begin_s, end_s))
    return joined


def _all_on(site: Site) -> Vms:
    return site.server.share_evenly(site.server.max_vms, site.server.work_mb(1.0))


class Plant:
    """The hardware of all sites. Left alone, it plays `always-on`.

    `on_step` gets each step's start and rows. With `loop_from_s` it starts at that time and plays
    the traces round and round.
    """

    def __init__(
        self,
        scenario: Scenario,
        faults: Sequence[Fault] = (),
        on_step: Callable[[float, list[LedgerRow]], None] | None = None,
        loop_from_s: float | None = None,
    ) -> None:
        self._scenario = scenario
        self._network = scenario.network
        self._timing = scenario.network.timing
        self._on_step = on_step
        self._step = 0 if loop_from_s is None else self._timing.step_index(loop_from_s)
        self._end = len(scenario.run) if loop_from_s is None else math.inf
        self._hardware = {s.id: self._build(s, faults) for s in self._network.sites.values()}
        self._exports = False
        self._ended = self._history_rows() if loop_from_s is None else {}
        self._playing: dict[str, _Played] | None = None
        # A site whose clock is ahead reads just before the step ends, and must get that step.
        ahead_s = max([0.0, *(fault.seconds for fault in faults if fault.kind == "skew")])
        self._early_s = min(ahead_s, self._timing.clock_error_s) + 0.002
        self._event_s = self.latch_s(self._step)
        self.changes = self.late_changes = 0

    def latch_s(self, step: int) -> float:
        """When the state of the step with this number is fixed."""
        return self._timing.origin_s + (step + SETTLING_SHARE) * self._timing.step_s

    def advance(self, now_s: float) -> None:
        """Play every step that is due by `now_s`."""
        timing = self._timing
        while now_s >= self._event_s:
            if self._playing is None:
                self._playing = self._settle(self._step, self._event_s)
                start_s = timing.origin_s + self._step * timing.step_s
                self._event_s = start_s + timing.step_s - self._early_s
                if self._on_step:
                    self._on_step(start_s, [played.row for played in self._playing.values()])
            else:
                self._ended, self._playing = self._playing, None
                self._step += 1
                self._event_s = self.latch_s(self._step) if self._step < self._end else math.inf

    def read_radio(self, site: str, now_s: float) -> tuple[RadioState, Load | None]:
        """A radio's state now, and how busy it was in the last step: all that a real one tells."""
        hardware, ended = self._at(site, now_s), self._ended.get(site)
        state: RadioState = "asleep" if hardware.handed_to(now_s) else "awake"
        if hardware.dark or hardware.broken(now_s):
            state = "down"
        since_s = self._timing.origin_s + (self._step - 1) * self._timing.step_s
        return state, ended and Load(ended.busy, since_s)

    def sleep(self, site: str, now_s: float, host: str, until_s: float) -> None:
        """Hand a site's users to `host`, and sleep until the timer at `until_s`."""
        hardware = self._at(site, now_s)
        if until_s > now_s:
            self._count(hardware.handed_to(now_s) != host)
            hardware.host, hardware.wake_s = host, hardware.timer_s(now_s, until_s)
            hardware.layers_s = 0.0

    def wake(self, site: str, now_s: float) -> bool:
        """Wake a radio with all its layers, and end its power saving. Returns whether it obeyed."""
        hardware = self._at(site, now_s)
        if not self.keep_layers(site, now_s, hardware.site.radio.layer_count, 0.0):
            return False
        hardware.wake_s = hardware.saving_s = 0.0
        return True

    def read_layers(self, site: str, now_s: float) -> int:
        """How many of a radio's layers are awake now."""
        return self._at(site, now_s).awake_layers(now_s)

    def keep_layers(self, site: str, now_s: float, count: int, until_s: float) -> bool:
        """Keep the first `count` layers awake, and the rest asleep until the timer at `until_s`.

        Returns whether the radio obeyed.
        """
        hardware = self._at(site, now_s)
        if count > hardware.awake_layers(now_s) and _within(hardware.jams_s, now_s):
            return False
        self._count(count != hardware.awake_layers(now_s))
        hardware.layers, hardware.layers_s = count, hardware.timer_s(now_s, until_s)
        return True

    def save_power(self, site: str, now_s: float, until_s: float) -> None:
        """Put a radio in the paper's power-saving mode until `until_s`."""
        self._at(site, now_s).saving_s = until_s

    def read_energy(self, site: str, now_s: float) -> EnergyReading:
        """What a site's inverter and meter report."""
        hardware, ended = self._at(site, now_s), self._ended.get(site)
        if ended is None:
            return EnergyReading(hardware.stored_wh, None, None, None, hardware.grid_ok(now_s))
        row = ended.row
        powers_w = [wh / self._timing.step_h for wh in (row.solar_wh, row.grid_wh, row.consumed_wh)]
        return EnergyReading(
            row.battery_wh, powers_w[0], powers_w[1], powers_w[2], hardware.grid_ok(now_s)
        )

    def keep_floor(self, site: str, now_s: float, floor_wh: float, until_s: float) -> None:
        """Keep a battery at or above `floor_wh` until `until_s`."""
        hardware = self._at(site, now_s)
        hardware.floor_wh, hardware.floor_s = floor_wh, until_s

    def read_generator(self, site: str, now_s: float) -> bool:
        """Whether a site's generator ran in the last step, and still runs."""
        hardware, ended = self._at(site, now_s), self._ended.get(site)
        return bool(ended and ended.row.generator_wh) and hardware.run != STOPPED

    def run_generator(self, site: str, now_s: float, until_s: float) -> None:
        """Run a generator until `until_s`, or until the grid is back. It is then left alone."""
        hardware = self._at(site, now_s)
        self._count(until_s > now_s and hardware.run == STOPPED)
        hardware.run_until_s = until_s

    def stop_generator(self, site: str, now_s: float) -> None:
        """End a generator's run at once, even a short one. Its thresholds still start it."""
        hardware = self._at(site, now_s)
        self._count(hardware.run != STOPPED)
        hardware.run, hardware.run_until_s = STOPPED, 0.0

    def read_server(self, site: str, now_s: float) -> ServerReading:
        """A server's VMs. Like libvirt, it does not know how much work came or was served."""
        return ServerReading(self._at(site, now_s).vms, None, None)

    def run_vms(self, site: str, now_s: float, vms: Vms, governed: bool) -> None:
        """Set a site's VMs. If `governed`, their rates follow the load."""
        hardware = self._at(site, now_s)
        self._count(vms.count != hardware.vms.count)
        hardware.vms, hardware.governed = vms, governed

    def _at(self, site: str, now_s: float) -> _Hardware:
        self.advance(now_s)
        return self._hardware[site]

    def _count(self, changed: bool) -> None:
        self.changes += changed
        self.late_changes += changed and self._playing is not None

    def _build(self, site: Site, faults: Sequence[Fault]) -> _Hardware:
        def spans_s(role: str, kind: str) -> list[tuple[float, float]]:
            mine = (f for f in faults if f.kind == kind and f.names(ActorId(role, site.id)))
            return _merged(fault.span_s(self._timing.origin_s) for fault in mine)

        logged_s = [each[:2] for each in self._scenario.run.outages if each.hits(site.id)]
        return _Hardware(
            site,
            down_s=spans_s("bs", "site-down"),
            outages_s=_merged(spans_s("bs", "grid-outage") + logged_s),
            jams_s=spans_s("bs", "wake-fails"),
            low_reserve_s=spans_s("energy", "low-reserve"),
            no_start_s=spans_s("energy", "start-fails"),
            stored_wh=site.battery.initial * site.battery.capacity_wh,
            vms=_all_on(site),
            vm_count=site.server.max_vms,
        )

    def _history_rows(self) -> dict[str, _Played]:
        """The step before the start, as an unmanaged network would have measured it."""
        history, hours, rows = self._scenario.history, self._timing.step_h, {}
        last = zip(history.load[-1:].flat, history.solar_w[-1:].flat, strict=True)
        for hardware, (offered, solar_w) in zip(self._hardware.values(), last, strict=False):
            if not math.isnan(offered + solar_w):
                site, load = hardware.site, float(offered)
                played = self._play(hardware, 0.0, "awake", site.id, load, _Arriving(load, load), 0)
                solar_wh = float(solar_w) * hours
                row = played.row._replace(
                    solar_wh=solar_wh, battery_wh=hardware.stored_wh, generator_wh=0.0
                )
                rows[site.id] = played._replace(row=row)
        return rows

    def _settle(self, step: int, time_s: float) -> dict[str, _Played]:
        run, everything = self._scenario.run, list(self._hardware.values())
        offered, solar_w = (trace[step % len(run)].tolist() for trace in (run.load, run.solar_w))
        down = {hardware.site.id for hardware in everything if hardware.broken(time_s)}
        for site in down:
            hardware = self._hardware[site]
            hardware.vms, hardware.governed = _all_on(hardware.site), True
            hardware.wake_s = hardware.floor_s = hardware.layers_s = hardware.run_until_s = 0.0
        if rate := self._scenario.tariff.export_per_kwh:
            self._exports = rate.actual(np.array([self._timing.step_start(time_s)]))[0] > 0
        played = self._play_all(time_s, down, offered, solar_w)
        dark = {site for site, each in played.items() if each.unmet_wh > 1e-9}
        if dark:
            played = self._play_all(time_s, down | dark, offered, solar_w)
        for hardware, (row, _, _, generator) in zip(everything, played.values(), strict=True):
            hardware.stored_wh, hardware.vm_count = row.battery_wh, row.vms.count
            hardware.dark, hardware.run = row.site in dark, generator
            if hardware.run_until_s and hardware.grid_ok(time_s):
                hardware.run_until_s = 0.0
        return played

    def _play_all(
        self, time_s: float, down: set[str], offered: list[float], solar_w: list[float]
    ) -> dict[str, _Played]:
        network = self._network
        handed = {site: hardware.handed_to(time_s) for site, hardware in self._hardware.items()}
        arriving = {site: _Arriving() for site in handed}
        hosts = []
        for (site, hardware), load in zip(self._hardware.items(), offered, strict=True):
            host = handed[site] or site
            in_range = host == site or host in network.neighbours[site]
            if in_range and not handed[host] and host not in down:
                arriving[host].traffic += load * network.sites[host].share_of(hardware.site)
                arriving[host].needed += load * network.radio_share(host, site)
                hosts.append(host)
            else:
                hosts.append("")
        return {
            site: self._play(
                hardware,
                time_s,
                "down" if site in down else "asleep" if handed[site] else "awake",
                hosts[column],
                offered[column],
                arriving[site],
                solar_w[column] * self._timing.step_h,
            )
            for column, (site, hardware) in enumerate(self._hardware.items())
        }

    def _play(
        self,
        hardware: _Hardware,
        time_s: float,
        radio: RadioState,
        host: str,
        offered: float,
        arriving: _Arriving,
        solar_wh: float,
    ) -> _Played:
        site, server, hours = hardware.site, hardware.site.server, self._timing.step_h
        layers = hardware.awake_layers(time_s) if radio == "awake" else 0
        filled = arriving.needed / site.radio.capacity(layers) if layers else 0.0
        busy, carried = min(filled, 1.0), arriving.traffic / max(filled, 1.0)
        vms, served, consumed_wh = Vms(), 0.0, 0.0
        if radio != "down":
            vms = hardware.vms
            if hardware.governed:
                vms = server.share_evenly(vms.count, server.work_mb(carried))
            served = server.served(vms, carried)
            watts = site.radio.asleep_w
            if radio == "awake":
                saving = time_s < hardware.saving_s
                watts = site.radio.saving_w(busy) if saving else site.radio.awake_w(busy, layers)
            watts += server.power_w(vms, server.work_mb(served))
            consumed_wh = watts * hours + abs(vms.count - hardware.vm_count) * server.vm_switch_wh
        grid, orders = hardware.grid_ok(time_s), hardware.orders(time_s)
        flows, made_wh, run = hardware.power_plant(time_s).settle(
            hardware.stored_wh, solar_wh - consumed_wh, hours, grid, orders, hardware.run
        )
        energy_wh = (consumed_wh, solar_wh, flows.grid_wh, flows.spilled_wh, flows.stored_wh)
        fuel_l = site.generator.fuel_l(made_wh, hours)
        exported_wh = flows.spilled_wh if grid and self._exports else 0.0
        mast = layers, made_wh, fuel_l, exported_wh
        row = LedgerRow(site.id, radio, host, offered, carried, vms, served, *energy_wh, *mast)
        return _Played(row, busy, flows.unmet_wh, run)
