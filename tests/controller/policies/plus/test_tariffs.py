"""What `enaam-plus` makes of each part of a tariff, through the agents."""

from datetime import timedelta

import numpy as np
import pytest
from helpers.plans import MONDAY, daylight, played, write_hourly

NIGHT_RATE = '[tariff]\nprice_per_kwh = { "00:00" = 0.10, "07:00" = 0.30 }\n'
EMPTY = "[battery]\ninitial = 0.3\n"


def discharged_wh(ledger):
    return -np.diff(ledger["battery_wh"], axis=0).clip(max=0).sum()


def test_exports_earn_their_price(tmp_path):
    keys = "[tariff]\nprice_per_kwh = 0.25\n"
    unpaid, _, _ = played(tmp_path / "unpaid", keys, sun=daylight)
    ours, baseline, ledger = played(tmp_path, f"{keys}export_per_kwh = 0.08\n", sun=daylight)
    assert ours["export_earned"] == pytest.approx(0.08e-3 * ledger["spilled_wh"].sum(), abs=0.01)
    assert ours["export_earned"] > baseline["export_earned"] > 0
    assert ours["cost"] <= unpaid["cost"] - 0.95 * ours["export_earned"]


def test_no_step_draws_more_than_the_grid_allows_and_the_bill_stays(tmp_path):
    free, _, unlimited = played(tmp_path / "free", NIGHT_RATE + EMPTY)
    ours, _, ledger = played(tmp_path, f"{NIGHT_RATE}{EMPTY}[grid]\nmax_w = 600\n")
    assert 2 * unlimited["grid_wh"].max() > 1200
    assert 2 * ledger["grid_wh"].max() == pytest.approx(600)
    assert ours["cost"] == pytest.approx(free["cost"], rel=0.02)


def test_load_shedding_takes_no_site_down(tmp_path):
    cuts = "".join(f"2025-05-{day},16:00,23:00,yes\n" for day in (12, 13))
    (tmp_path / "cuts.csv").write_text(f"date,start,end,announced\n{cuts}")
    ours, baseline, _ = played(tmp_path, f'{NIGHT_RATE}{EMPTY}[outages]\nfile = "cuts.csv"\n')
    assert ours["down_site_steps"] == 0 < baseline["down_site_steps"]


def test_a_negative_price_is_taken_under_the_sun(tmp_path):
    price = "price (EUR/kWh)", lambda hour: -0.2 if 10 <= hour % 24 < 14 else 0.25
    write_hourly(tmp_path / "prices.csv", *price, days=2)
    keys = f'[prices]\nfile = "prices.csv"\n{EMPTY}capacity_wh = 4800\n'
    ours, baseline, ledger = played(tmp_path, keys, sun=daylight)
    assert ledger["grid_wh"][20:28].sum() > 3 * 1000
    assert ours["cost"] < baseline["cost"] - 0.9


def test_a_spread_under_the_wear_cycles_no_battery(tmp_path):
    keys = NIGHT_RATE.replace("0.30", "0.125") + EMPTY
    assert discharged_wh(played(tmp_path / "free", keys)[2]) > 5000
    assert discharged_wh(played(tmp_path, f"{keys}wear_per_kwh = 0.08\n")[2]) == 0


def test_a_flat_weekend_cycles_no_battery(tmp_path):
    keys = f'{NIGHT_RATE}[[tariff.periods]]\ndays = "sat-sun"\nprice_per_kwh = 0.10\n{EMPTY}'
    ours, _, ledger = played(tmp_path, keys, start=MONDAY + timedelta(days=5))
    assert discharged_wh(ledger) == 0
    assert ours["cost"] == pytest.approx(0.1 * ours["consumed_kwh"], abs=0.01)
