from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from support import shared

from enaam.lab.studies.paper.own import read_profiles
from enaam.lab.studies.paper.sun import solar_profiles
from enaam.lab.studies.paper.traffic import traffic_profiles
from enaam.model.errors import InputError

HOURS = np.arange(24)
DAY = np.column_stack([0.2 + HOURS / 40, 0.9 - HOURS / 50])


def write(tmp_path, lines, encoding="utf-8"):
    path = tmp_path / "in.csv"
    path.write_text("\n".join(lines) + "\n", encoding=encoding)
    return path


def table(row="{hour},{a:.3f},{b:.3f}", header="hour,a,b"):
    rows = [row.format(hour=h, next=h + 1, a=a, b=b) for h, (a, b) in enumerate(DAY)]
    return [header, *rows] if header else rows


def traffic(tmp_path, sites, days, minutes=30):
    """Even sites peak at 09:00 UTC. Odd ones peak at 21:00, for longer. Sizes differ widely."""
    random, start = np.random.default_rng(1), datetime(2024, 1, 1, tzinfo=UTC)
    lines = ["time," + ",".join(f"site{site}" for site in range(sites))]
    for row in range(int(days * 1440 / minutes)):
        time = start + timedelta(minutes=row * minutes)
        hour, odd = time.hour + time.minute / 60, np.arange(sites) % 2
        shape = 0.2 + np.exp(-(((hour - 9 - 12 * odd) / (1 + odd)) ** 2))
        values = (shape + random.uniform(0, 0.02, sites)) * 10 * (1 + np.arange(sites))
        lines.append(",".join([time.isoformat(), *(f"{value:.2f}" for value in values)]))
    return write(tmp_path, lines)


def found(path, timezone=None):
    return traffic_profiles(path, timezone, 0, lambda line: None)


@pytest.mark.parametrize(
    "lines",
    [
        table(),
        table(header=""),
        table("{a:.3f},{b:.3f}", "homes,offices"),
        table("{a:.3f},{b:.3f},", ""),
        table("{next},{a:.3f},{b:.3f}", ",1,2"),
        table("{hour:02}:00\t{a:.1%}\t{b:.1%}", "Zeit\ta\tb"),
        ["sep=;", *(line.replace(",", ";").replace(".", ",") for line in table())],
    ],
)
def test_own_profiles_are_read_however_they_were_saved(tmp_path, lines):
    day = read_profiles(write(tmp_path, lines, "utf-8-sig")).day
    assert day.shape == (48, 2)
    assert day[2:-2].reshape(22, 2, 2).mean(axis=1) == pytest.approx(DAY[1:-1])


def test_finer_rows_are_averaged_over_each_slot(tmp_path):
    day = read_profiles(write(tmp_path, ["0.1", "0.2", "0.6"] * 48)).day
    assert day == pytest.approx(np.full((48, 1), 0.3))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (table()[:-1], "has 23 rows"),
        (table()[:1], "has 0 rows"),
        ([*table()[:-1], "23,0.5,35"], "line 25, column 3: '35' is not a load"),
        ([*table()[:-1], "23,-0.5,0.1"], "line 25, column 2"),
        ([*table()[:-1], "23,0.5"], "line 25, column 3: '' is not a load"),
        ([*table()[:5], *table()[6:], table()[5]], "line 6: '5' is out of step"),
        (table("{hour}", "hour"), "has 0 profiles"),
        (table("{hour}" + ",{a}" * 11, ""), "has 11 profiles"),
    ],
)
def test_bad_profiles_are_refused_with_their_place(tmp_path, lines, words):
    with pytest.raises(InputError, match=words):
        read_profiles(write(tmp_path, lines))


def test_the_authors_profiles_keep_their_order_and_means():
    path = shared("cases/xmeans_profiles.csv")
    means = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].mean(axis=0)
    assert read_profiles(path).day.mean(axis=0) == pytest.approx(means)


def test_sites_are_grouped_by_shape_whatever_their_size_and_the_busiest_come_first(tmp_path):
    profiles = found(traffic(tmp_path, sites=12, days=2))
    assert profiles.day.argmax(axis=0).tolist() == [42, 18]
    assert profiles.day.max(axis=0) == pytest.approx(1)
    assert not profiles.generated


def test_few_sites_are_grouped_by_single_days_on_the_local_clock(tmp_path):
    profiles = found(traffic(tmp_path, sites=2, days=6), "Europe/Rome")
    assert "10 single days" in profiles.origin
    assert profiles.day.argmax(axis=0).tolist() == [44, 20]


@pytest.mark.parametrize(
    ("days", "minutes", "timezone", "words"),
    [
        (0.5, 30, None, "at least 24 hours"),
        (9, 1440, None, "a row every 24 hours"),
        (1, 30, "Milan", "not a time zone"),
    ],
)
def test_unusable_traffic_is_refused(tmp_path, days, minutes, timezone, words):
    with pytest.raises(InputError, match=words):
        found(traffic(tmp_path, 2, days, minutes), timezone)


def test_a_scenario_and_its_traffic_file_give_the_same_profiles():
    scenario = found(shared("cases/milan/scenario.toml"))
    bare = found(shared("cases/milan/traffic.csv"), "Europe/Rome")
    assert scenario.count > 1
    assert scenario.day == pytest.approx(bare.day)


def test_the_sun_shines_by_day_at_three_stations():
    day = solar_profiles().day
    assert day.shape == (48, 3)
    assert not day[:6].any()
    assert all(22 <= slot <= 29 for slot in day.argmax(axis=0))
