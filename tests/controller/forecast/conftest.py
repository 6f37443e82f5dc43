import numpy as np
import pytest
from support import START_S, row_of_sites

from enaam.controller.forecast.base import ForecastTask
from enaam.model.timing import Timing


@pytest.fixture
def task_of():
    def make(quantity="load", sites=4, step_s=600.0, timezone="UTC", start_s=START_S, **more):
        sites = tuple(row_of_sites(sites) if isinstance(sites, int) else sites)
        timing = Timing(start_s, step_s, max(step_s, 1800.0))
        return ForecastTask(quantity, sites, timing, timezone, 3 * timing.steps_per_slot, **more)

    return make


@pytest.fixture
def traffic():
    def generate(days, sites=4, per_day=144, noise=0.1, seed=0):
        """A daily wave that peaks at 15:00, at another level for each site."""
        wave = 1 - 0.7 * np.cos(2 * np.pi * (np.arange(days * per_day) / per_day - 3 / 24))
        wobble = np.random.default_rng(seed).lognormal(0, noise, (len(wave), sites))
        return wave[:, None] * np.linspace(0.15, 0.4, sites) * wobble

    return generate
