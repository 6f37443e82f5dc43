"""The page of `enaam check --plot`, in a browser."""

from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect
from support import enaam

NAME = "<img src=x onerror=alert(1)>"
SCENARIO = """start = 2024-06-14
days = 1
sites.file = "sites.csv"
traffic.file = "traffic.csv"
solar.file = "solar.csv"
prices.file = "prices.csv"
"""


def table(path, header, values, hours=72):
    times = (datetime(2024, 6, 13, tzinfo=UTC) + timedelta(hours=hour) for hour in range(hours))
    path.write_text("\n".join([f"time,{header}", *(f"{t},{values(t.hour)}" for t in times)]))


def test_it_shows_each_series_even_with_a_problem(tmp_path, page):
    (tmp_path / "net.toml").write_text(SCENARIO)
    (tmp_path / "sites.csv").write_text(f"site,lat,lon\n{NAME},45,9\nb,45,9\n")
    table(tmp_path / "traffic.csv", f"{NAME},b", lambda hour: f"{hour},5")
    table(tmp_path / "solar.csv", "pv", lambda hour: abs(hour - 12) / 12)
    table(tmp_path / "prices.csv", "SEK/kWh", lambda hour: 1 + hour / 24, 9000)
    done = enaam("check", tmp_path / "net.toml", "--plot")
    assert done.returncode == 2 and "net.check.html" in done.stdout
    page.goto((tmp_path / "net.check.html").as_uri())
    expect(page.locator("#alerts")).to_contain_text("at night")
    expect(page.locator("#traffic-day figcaption")).to_contain_text(NAME)
    expect(page.locator("#prices-span figcaption")).to_contain_text("SEK per kWh")
    for chart, lines in {"traffic-day": 2, "solar-day": 2, "solar-span": 1}.items():
        expect(page.locator(f"#{chart} .trace")).to_have_count(lines)
    drawn = "id => document.querySelector(`#${id} .plot`).data[0].y"
    assert page.evaluate(drawn, "traffic-day")[:24] == list(range(24))
    span = page.evaluate(drawn, "prices-span")
    assert (min(span), max(span)) == (1, 1.9583) and len(span) <= 2000


def test_the_demos_page_says_that_its_traffic_is_generated(tmp_path, page):
    assert enaam("check", "--plot", cwd=tmp_path).returncode == 0
    page.goto((tmp_path / "demo.check.html").as_uri())
    expect(page.locator("header")).to_contain_text("Generated traffic")
    expect(page.locator("#traffic-span .trace")).to_have_count(6)
