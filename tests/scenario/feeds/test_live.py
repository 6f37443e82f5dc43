"""Feeds of a running controller, from files that change and from a server on loopback."""

import json
import time
from functools import partial

import numpy as np
import pytest
from helpers.web_server import web_server
from support import START_S, free_port, shared

from enaam.model.errors import InputError
from enaam.scenario.feeds import fetch
from enaam.scenario.feeds.copies import with_last_good
from enaam.scenario.feeds.live import open_feeds
from enaam.scenario.loading.load import load_history
from enaam.scenario.series import local

HOUR_S = 3600


def opened(folder, keys, now_s=START_S):
    (folder / "sites.csv").write_text("site,lat,lon\na,50,10\n")
    (folder / "token").write_text("s3cr/t\n")
    (folder / "net.toml").write_text(f'[sites]\nfile = "sites.csv"\n{keys}')
    tariff = load_history(folder / "net.toml")[1]
    return open_feeds(folder / "net.toml", tariff, folder / "state", now_s)


def refresh(feeds, hours):
    for _ in range(2):
        feeds.each[0].refresh(START_S + HOUR_S * hours)


def price_at(feeds, *hours):
    return feeds.tariff.price_per_kwh.known(START_S, START_S + HOUR_S * np.array(hours)).tolist()


def rows(first, last, value):
    return "".join(f"{local(START_S + HOUR_S * h, 'UTC')},{value}\n" for h in range(first, last))


def day_of(per_mwh, day=0):
    times_s = [START_S + HOUR_S * (24 * day + hour) for hour in range(24)]
    return 200, json.dumps(
        {"unix_seconds": times_s, "price": [per_mwh] * 24, "unit": "EUR / MWh"}
    ).encode()


def test_appended_prices_count_at_once_and_a_bad_file_changes_nothing(tmp_path, caplog):
    path = tmp_path / "prices.csv"
    path.write_text(text := "time,price (EUR/kWh)\n" + rows(0, 24, 0.1))
    feeds = opened(tmp_path, '[prices]\nfile = "prices.csv"\n')
    refresh(feeds, 19)
    assert feeds.news.stale == {"prices": "its data ends at 2024-06-02T00:00:00+00:00"}
    assert price_at(feeds, 30) == [0.1]
    path.write_text(text + rows(24, 48, 0.9))
    refresh(feeds, 19)
    assert (price_at(feeds, 20, 30), feeds.news.stale) == ([0.1, 0.9], {})
    for bad in (
        "",
        "<html>Sign in</html>",
        text[:100],
        "time,price (USD/kWh)\n" + rows(0, 48, 5),
        None,
    ):
        path.unlink() if bad is None else path.write_text(bad)
        refresh(feeds, 20)
        assert price_at(feeds, 20, 30) == [0.1, 0.9]
        assert bad == text[:100] or "prices" in feeds.news.stale
    assert caplog.text.count("running out") == caplog.text.count("has data again") == 1


def test_a_controller_restarts_on_the_last_good_copy_of_a_damaged_file(tmp_path):
    path, scenario = tmp_path / "prices.csv", tmp_path / "net.toml"
    path.write_text("time,price (EUR/kWh)\n" + rows(0, 24, 0.1) + rows(24, 48, 0.9))
    refresh(opened(tmp_path, '[prices]\nfile = "prices.csv"\n'), 1)
    path.write_text("<html>Sign in</html>")
    tariff = load_history(scenario, amend=partial(with_last_good, tmp_path / "state"))[1]
    feeds = open_feeds(scenario, tariff, tmp_path / "state", START_S)
    refresh(feeds, 1)
    assert price_at(feeds, 20, 30) == [0.1, 0.9]
    assert "prices.csv" in feeds.news.stale["prices"]
    scenario.write_text(scenario.read_text().replace("prices.csv", "misspelt.csv"))
    with pytest.raises(InputError, match="misspelt"):
        load_history(scenario, amend=partial(with_last_good, tmp_path / "state"))


def test_a_url_is_fetched_seldom_with_its_token_and_outlives_a_restart(tmp_path):
    with web_server() as server:
        server.replies = [day_of(100), day_of(900, day=1)]
        url = server.url + "/api?key={token}&a={start:%Y%m%d%H%M}&b={end}"
        keys = f'[prices]\nurl = "{url}"\ntoken_file = "token"\nadd_per_kwh = 1\n'
        feeds = opened(tmp_path, keys)
        for minute in range(110):
            refresh(feeds, minute / 60)
        again = opened(tmp_path, keys, START_S + 110 * 60)
        refresh(again, 110 / 60)
    assert [each.path for each in server.asked] == [
        "/api?key=s3cr%2Ft&a=202405310000&b=2024-06-04T00%3A00Z"
    ] * 2
    assert price_at(feeds, 5, 30) == price_at(again, 5, 30) == [1.1, 1.9]


@pytest.mark.parametrize(
    "reply",
    [
        (200, b""),
        (200, b'{"unix_seconds": [], "price": [], "unit": "EUR / MWh"}'),
        (
            200,
            b"<Acknowledgement><Reason><text>No data</text></Reason></Acknowledgement>",
        ),
        (200, day_of(900)[1][:-30]),
        (200, day_of(900)[1] + b" " * 5000),
        (503, day_of(900)[1]),
        (302, b"", ("Location", "/elsewhere")),
    ],
)
def test_a_bad_reply_keeps_the_last_good_data_and_logs_no_token(
    tmp_path, caplog, monkeypatch, reply
):
    monkeypatch.setattr(fetch, "MAX_REPLY_BYTES", 4000)
    with web_server() as server:
        server.replies = [day_of(100), reply]
        feeds = opened(tmp_path, f'[prices]\nurl = "{server.url}"\ntoken_file = "token"\n')
        for hours in (0, 2, 2.2, 20):
            refresh(feeds, hours)
    assert price_at(feeds, 5) == [0.1]
    assert [each.headers["Authorization"] for each in server.asked] == ["Bearer s3cr/t"] * 3
    assert caplog.text.count("keeps its last good data") == 2
    assert "s3cr" not in caplog.text + feeds.news.stale["prices"]


def test_no_server_is_no_crash_and_shows_no_token(tmp_path, caplog):
    url = f"http://127.0.0.1:{free_port()}/{{token}}"
    feeds = opened(tmp_path, f'[carbon]\nurl = "{url}"\ntoken_file = "token"\n')
    refresh(feeds, 0)
    assert feeds.news.stale["carbon"].startswith("there is no data yet; no reply from 127.0.0.1")
    assert "s3cr" not in caplog.text


@pytest.mark.parametrize("in_header", [True, False])
def test_a_providers_time_to_retry_is_kept_across_a_restart(tmp_path, in_header):
    refusal = shared("formats/feeds/forecast_solar_429.json").read_bytes()
    retry_s = 1_714_178_933  # Its `retry-at`.
    with web_server() as server:
        server.replies = [(429, b"", ("Retry-After", 7200)) if in_header else (429, refusal)]
        keys = f'[solar_forecast]\nurl = "{server.url}"\ntoken_file = "token"\n'
        keys += 'token_header = "X-Key"\n'
        for after_s, asked in ((-7200, 1), (-60, 1), (1, 2)):
            opened(tmp_path, keys).each[0].refresh(retry_s + after_s)
            assert len(server.asked) == asked
    assert server.asked[0].headers["X-Key"] == "s3cr/t"


def test_a_fetched_forecast_is_known_from_its_fetch_and_old_replies_are_thinned(tmp_path):
    with web_server() as server:
        server.replies = [(200, f"time,kW\n{rows(0, 100, 0.4)}".encode())]
        feeds = opened(tmp_path, f'[solar_forecast]\nurl = "{server.url}"\npeak_kw = 2\n')
        for hours in range(2, 72, 2):
            refresh(feeds, hours)
    assert np.isnan(feeds.news.kw_per_kwp(START_S + HOUR_S, 1, 600)).all()
    assert feeds.news.kw_per_kwp(START_S + 2 * HOUR_S, 1, 600).tolist() == [0.2]
    assert len(list(tmp_path.glob("state/feeds/*/*.reply"))) == 13 + 8


def test_a_new_cut_is_announced_and_one_that_is_called_off_is_forgotten(tmp_path):
    path, now_s = tmp_path / "cuts.csv", time.time()
    path.write_text("start,end\n")
    feeds = opened(tmp_path, '[outages]\nfile = "cuts.csv"\n', now_s)
    for cuts in (1, 0):
        path.write_text("start,end\n" + f"{now_s + 7200:.0f},{now_s + 9000:.0f}\n" * cuts)
        refresh(feeds, (now_s - START_S) / HOUR_S)
        assert [each.announced_s <= now_s + 1 for each in feeds.news.outages] == [True] * cuts


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("unit = 'per_kwh'", "`file` is missing"),
        ("url = 'file:///prices.csv'", "https://HOST/PATH"),
        ("url = 'http://127.0.0.1/{day}'", "can be filled in"),
        ("url = 'http://127.0.0.1/{token}'", "token_file"),
        ("url = 'http://prices.invalid/'\ntoken_file = 'token'", "unencrypted"),
        ("url = 'http://127.0.0.1/'\ntoken_file = 'absent'", "absent"),
        ("url = 'http://127.0.0.1/'\nevery_minutes = 1", "15"),
        ("file = 'p.csv'\nevery_minutes = 30", "no effect without a url"),
    ],
)
def test_wrong_keys_are_named(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path, f"[prices]\n{keys}\n")
