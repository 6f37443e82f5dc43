"""From irradiance to the output of a panel, through pvlib."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enaam.scenario.series import Array

# The defaults of PVGIS for losses, and of PVWatts version 5 for a standard module.
SYSTEM_LOSS = 0.14
POWER_PER_KELVIN = -0.0047


@dataclass(frozen=True)
class Panel:
    """A panel's position and orientation. `azimuth_deg` runs clockwise from north."""

    lat: float
    lon: float
    tilt_deg: float
    azimuth_deg: float

    @classmethod
    def at(
        cls, lat: float, lon: float, tilt_deg: float | None = None, azimuth_deg: float | None = None
    ) -> "Panel":
        """A panel that by default faces the equator, tilted by its latitude up to 35 degrees."""
        tilt_deg = min(round(abs(lat)), 35) if tilt_deg is None else tilt_deg
        facing_deg = 180 if lat >= 0 else 0
        return cls(lat, lon, tilt_deg, facing_deg if azimuth_deg is None else azimuth_deg)


def on_panel_w_m2(panel: Panel, times_s: Array, weather: Mapping[str, Array]) -> Array:
    """Irradiance on the panel's plane in W/m2 at `times_s`, by the Hay-Davies model.

    `weather` has `ghi` in W/m2. Unless it also has `dni` and `dhi`, the Erbs model derives them.
    """
    import pandas as pd
    from pvlib import irradiance, solarposition

    times = pd.to_datetime(times_s, unit="s", utc=True)
    sun = solarposition.ephemeris(times, panel.lat, panel.lon)
    zenith, ghi = sun["apparent_zenith"].to_numpy(), np.maximum(weather["ghi"], 0)
    day = times.day_of_year.to_numpy()
    parts = weather if {"dni", "dhi"} <= set(weather) else irradiance.erbs(ghi, zenith, day)
    total = irradiance.get_total_irradiance(
        panel.tilt_deg,
        panel.azimuth_deg,
        zenith,
        sun["azimuth"].to_numpy(),
        dni=np.where(zenith < 90, parts["dni"], 0),
        ghi=ghi,
        dhi=parts["dhi"],
        dni_extra=irradiance.get_extra_radiation(day),
        model="haydavies",
    )
    return np.where(np.isnan(ghi), np.nan, total["poa_global"])


def kw_per_kwp(on_panel: Array, weather: Mapping[str, Array]) -> Array:
    """Output in kW per kWp, after system losses, for irradiance on the panel in W/m2.

    It is the PVWatts model at the Faiman cell temperature. Air is 20 C and wind 1 m/s, unless
    `weather` has `air_c` and `wind_m_s`.
    """
    from pvlib import pvsystem, temperature

    air_c = np.nan_to_num(weather.get("air_c", np.nan), nan=20.0)
    wind_m_s = np.nan_to_num(weather.get("wind_m_s", np.nan), nan=1.0)
    cell_c = temperature.faiman(on_panel, air_c, wind_m_s)
    direct_current = pvsystem.pvwatts_dc(on_panel, cell_c, 1.0, POWER_PER_KELVIN)
    return np.asarray(np.maximum(direct_current, 0) * (1 - SYSTEM_LOSS), dtype=np.float64)
