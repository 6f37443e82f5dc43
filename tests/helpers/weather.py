"""Sites whose demand follows the day, under pvlib's weather years, and a plain plan to beat."""

from dataclasses import asdict, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pvlib

from enaam.controller.forecast.base import Forecaster
from enaam.controller.policies.base import Policy
from enaam.controller.policies.plus.battery import plan_batteries
from enaam.model.battery import Battery
from enaam.model.radio import Radio
from enaam.model.server import Server
from enaam.model.site import Site
from enaam.scenario.synthetic.generate import generated_scenario

# Each file's station: latitude, longitude and standard time.
STATIONS = {
    "12839.tm2": (25.8, -80.27, "Etc/GMT+5"),
    "723170TYA.CSV": (36.1, -79.95, "Etc/GMT+5"),
    "703165TY.csv": (55.32, -160.52, "Etc/GMT+9"),
}
NIGHT_AND_DAY = {"00:00": 0.10, "06:00": 0.20}
PANELS_KWP = (2.0, 4.0, 8.0)
RADIO = Radio(idle_w=200.0, full_w=2000.0, sleep_w=100.0)
BATTERY = Battery(capacity_wh=8000.0, initial=0.5, low=0.0, max_w=3000.0)
# One VM that draws nothing and serves all, since the audit knows no site without a server.
SERVER = Server(0.0, 0.0, 0.0, 0.0, max_vms=1, rates_mb_s=(200.0,), vm_max_mb=200.0)
PER_DAY, PAST_DAYS = 48, 30


@cache
def flat_panel(station):
    """Hourly kW per kWp of a flat panel, from 1 January in standard time."""
    path = Path(pvlib.__file__).parent / "data" / station
    if path.suffix == ".tm2":
        return 0.85 * pvlib.iotools.read_tmy2(path)[0]["GHI"].to_numpy(float) / 1000
    return 0.85 * pvlib.iotools.read_tmy3(path)[0]["ghi"].to_numpy(float) / 1000


def weather_scenario(station, month, days=30, prices=NIGHT_AND_DAY, seed=0, battery=BATTERY):
    """Three lone sites, at which only the battery plan can change the bill."""
    lat, lon, zone = STATIONS[station]
    hardware = {"radio": RADIO, "server": SERVER, "battery": battery, "capacity_per_hour": 4000}
    sites = [
        Site(f"s{n}", lat + n / 50, lon, f"s{n}", pv_kwp=kwp, **hardware)
        for n, kwp in enumerate(PANELS_KWP)
    ]
    start = datetime(2023, month, 1, tzinfo=ZoneInfo(zone))
    keys = {"timezone": zone, "start": start, "tariff": {"price_per_kwh": prices}}
    keys |= {"radio": {"idle_w": RADIO.idle_w, "full_w": RADIO.full_w, "sleep_w": RADIO.sleep_w}}
    keys |= {"server": asdict(SERVER) | {"rates_mb_s": [200.0]}, "battery": asdict(battery)}
    scenario = generated_scenario(sites, days, PAST_DAYS, seed, clusters=1, step_minutes=30, **keys)
    first = (start.timetuple().tm_yday - 1 - PAST_DAYS) * PER_DAY
    steps = np.arange(first, first + (PAST_DAYS + days) * PER_DAY)
    solar_w = np.outer(flat_panel(station)[steps // 2 % 8760], 1000 * np.array(PANELS_KWP))
    past, ahead = np.split(solar_w, [PAST_DAYS * PER_DAY])
    history, run = replace(scenario.history, solar_w=past), replace(scenario.run, solar_w=ahead)
    return replace(scenario, history=history, run=run)


class MeanDay(Forecaster):
    """Each time of day is its mean over the last 30 days."""

    def fit(self, start_s, history):
        self.rows = list(history[-PAST_DAYS * PER_DAY :])
        self.next_s = start_s + len(history) * self.task.timing.step_s

    def observe(self, time_s, values):
        if time_s >= self.next_s:
            self.rows, self.next_s = [*self.rows[1:], values], time_s + self.task.timing.step_s

    def predict(self, time_s, steps):
        day = np.nanmean(np.reshape(self.rows, (PAST_DAYS, PER_DAY, -1)), axis=0)
        first = round((time_s - self.next_s) / self.task.timing.step_s)
        return day[np.arange(first, first + steps) % PER_DAY]


class MeanDayPlan(Policy):
    """In every step, the best plan for the coming day if that were as forecast."""

    every_step = True

    def battery_floors(self, now, hosts, vms):
        sites, hours = self.cluster.known_sites, self.network.timing.step_h
        demand_w = RADIO.awake_w(np.minimum(now.load(PER_DAY), 1.0))
        surplus_wh, prices = (now.solar_w(PER_DAY) - demand_w) * hours, now.prices(PER_DAY)
        batteries = [site.battery for site in sites]
        end_price = prices.min() * batteries[0].efficiency
        plan = plan_batteries(batteries, surplus_wh, prices, hours, end_price)
        stored_wh = np.array([now.sites[site.id].battery_wh or 0.0 for site in sites])
        return dict(zip(self.cluster.known, plan.floors_wh(0, stored_wh).tolist(), strict=True))
