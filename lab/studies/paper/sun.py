"""Three solar profiles, from the three weather years that come with pvlib."""

from pathlib import Path

import numpy as np
import pvlib

from enaam.lab.studies.paper.day import SLOTS, Profiles, on_slots

_JUNE_HOURS = slice(151 * 24, 181 * 24)


def solar_profiles() -> Profiles:
    """Each station's mean day of June, as a share of that day's peak."""
    folder, read = Path(pvlib.__file__).parent / "data", pvlib.iotools
    years = [
        read.read_tmy3(folder / "723170TYA.CSV", map_variables=True)[0]["ghi"],
        read.read_tmy2(str(folder / "12839.tm2"))[0]["GHI"],
        read.read_tmy3(folder / "703165TY.csv", map_variables=True)[0]["ghi"],
    ]
    june = on_slots(np.column_stack([year.to_numpy(float)[_JUNE_HOURS] for year in years]), 30)
    day = june.reshape(-1, SLOTS, len(years)).mean(axis=0)
    origin = "the mean day of June in typical years at Greensboro, Miami and Sand Point"
    return Profiles(day / day.max(axis=0), origin, june)
