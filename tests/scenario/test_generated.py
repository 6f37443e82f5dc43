import runpy
from dataclasses import replace

import numpy as np
import pytest
from support import row_of_sites, shared

from enaam.model.battery import NO_BATTERY
from enaam.model.errors import InputError
from enaam.model.server import NO_SERVER
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.loading.network import load_network
from enaam.scenario.synthetic.generate import generate_load, generated_scenario
from enaam.scenario.synthetic.write import write_scenario


def test_the_demo_is_labelled_and_its_sun_keeps_local_time():
    demo = load_scenario(None)
    assert (demo.network.name, len(demo.network.clusters)) == ("demo", 4)
    assert demo.run.load.shape == (144, 24) and len(demo.history) == 14 * 144
    assert demo.generated_traffic and "generated" in demo.notices[0]
    assert load_network(None).sites == demo.network.sites
    by_hour = demo.history.solar_w.reshape(14, 24, -1).mean(axis=(0, 2))
    assert by_hour.argmax() in (12, 13) and not by_hour[:6].any() and not by_hour[21:].any()


def test_a_year_of_the_demo_begins_with_the_same_day():
    day, year = load_scenario(None), load_scenario(None, days=366)
    assert len(year.run) == 366 * 144 and np.isfinite(year.run.solar_w).all()
    assert np.array_equal(year.run.load[:144], day.run.load)
    assert np.array_equal(year.run.solar_w[:144], day.run.solar_w)


def test_generated_noise_has_the_stated_spread_and_memory():
    load = generate_load(np.full(6000, 43_200.0), 600, 20, seed=1)
    noise = np.log(load) - np.log(load).mean(axis=0)
    assert noise.std() == pytest.approx(0.26, abs=0.015)
    memory = [(noise[lag:] * noise[:-lag]).mean() / noise.var() for lag in (1, 6, 18)]
    assert memory == pytest.approx([0.74, 0.58, 0.41], abs=0.04)


def test_mean_loads_span_the_stated_range_and_follow_the_seed():
    means = generated_scenario(50).history.load.mean(axis=0)
    assert 0.085 < means.min() < 0.12 and 0.47 < means.max() < 0.62
    assert not np.allclose(means, generated_scenario(50, seed=1).history.load.mean(axis=0))


def test_a_written_scenario_loads_the_same_and_is_never_overwritten(tmp_path):
    plain, bare = row_of_sites(2)
    bare = replace(bare, server=NO_SERVER, battery=NO_BATTERY, grid=False, pv_kwp=0.0)
    made = generated_scenario([plain, bare], history_days=1, step_minutes=5)
    loaded = load_scenario(write_scenario(made, tmp_path))
    assert [replace(site, name="") for site in loaded.network.sites.values()] == [plain, bare]
    assert loaded.network.timing == made.network.timing and loaded.generated_traffic
    assert np.allclose(loaded.run.load, made.run.load)
    assert np.allclose(loaded.history.solar_w, made.history.solar_w)
    with pytest.raises(InputError, match="never overwritten"):
        write_scenario(made, tmp_path)


def test_the_audit_reads_a_written_scenario(tmp_path):
    made = generated_scenario(4, history_days=1)
    case = runpy.run_path(str(shared("tools/audit.py")))["Case"](write_scenario(made, tmp_path))
    noon_s = made.run.start_s + 72 * 600
    assert case.offered("s3", noon_s) == pytest.approx(made.run.load[72, 2])
    assert case.solar_wh("s2", noon_s) * 6 == pytest.approx(made.run.solar_w[72, 1])
    assert case.price(noon_s) == 0.30 and case.in_range("s1", "s2")
