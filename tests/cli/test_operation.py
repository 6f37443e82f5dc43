"""What an operator does over a year, with the real commands over Mosquitto on a fast clock."""

import asyncio
import csv
import re
import sqlite3
from contextlib import ExitStack, closing

import pytest
from helpers.mast import TOPICS, finished, latest, mast, started, table
from helpers.stand_ins import eventually
from helpers.web_server import web_server

from enaam.scenario.series import local

# The stand-in radio, which takes no order to wake while the file `jammed` exists.
JAM = 'case $2 in toBeNot*) [ -e jammed ] && { echo "no answer" >&2; exit 1; } ;; esac\n'
SITES = (
    "site,lat,lon,server_max_vms,battery_capacity_wh,never_sleeps\n"
    "a,45.0,9.0,,,\nb,45.002,9.0,,,yes\n"
)


class Services(ExitStack):
    """Long-running commands by name, each of whose lives adds to one log."""

    def __init__(self, it, folder):
        super().__init__()
        self._it, self._folder, self._running = it, folder, {}

    def start(self, name, *arguments):
        log = self.enter_context((self._folder / f"{name}.out").open("a"))
        process = started(*arguments, clock=self._it.clock, stdout=log)
        self._running[name] = self.enter_context(process), arguments

    async def stop(self, name):
        self._running[name][0].terminate()
        assert await asyncio.to_thread(self._running[name][0].wait, 90) == 0, self.log(name)

    async def restart(self, name):
        await self.stop(name)
        self.start(name, *self._running[name][1])

    def log(self, name):
        return (self._folder / f"{name}.out").read_text()

    async def logged(self, name, pattern):
        await eventually(lambda: re.search(pattern, self.log(name)))


def prices(first_s, hours, price):
    return "".join(f"{local(first_s + 3600 * hour, 'UTC')},{price}\n" for hour in range(hours))


async def test_history_log_alerts_and_report_agree_with_what_was_done(tmp_path):
    async with mast(tmp_path, live=True, speed=400) as it:
        hour_s = it.clock.now() // 3600 * 3600
        (tmp_path / "sites.csv").write_text(SITES)
        (tmp_path / "prices.csv").write_text(
            "time,price (EUR/kWh)\n" + prices(hour_s - 7200, 5, 0.1)
        )
        it.scenario.write_text(it.scenario.read_text() + table("prices", file="prices.csv"))
        script = (tmp_path / "radio").read_text()
        (tmp_path / "radio").write_text(script.replace("site=$1\n", f"site=$1\n{JAM}"))
        with web_server() as receiver, Services(it, tmp_path) as services:
            await operate(it, tmp_path, services, receiver, hour_s)
            # The appended prices begin up to three hours into the run.
            await eventually(lambda: is_dear(it.on(TOPICS.savings("c1"))[-1]["totals"]))
            for name in ("controller", "site", "site-c", "watchdog"):
                await services.stop(name)
            last = it.on(TOPICS.savings("c1"))[-1]
            await eventually(
                lambda: last["steps"] in recorded(tmp_path, "SELECT steps FROM totals")
            )
            await services.stop("dashboard")
            told = "\n".join(each.json()["message"] for each in receiver.asked)

    for line in (
        r"ALERT \[stuck-asleep\] a is stuck asleep",
        r"Ended \[stuck-asleep\] a ",
        r"ALERT \[stale-prices\] cluster c1 \('a', 'b'\)",
        r"Ended \[stale-prices\]",
        r"ALERT \[other-scenario\] a has version",
        r"Ended \[other-scenario\] a ",
    ):
        assert len(re.findall(line, told)) == 1, told
    assert (await finished("report", tmp_path / "net.db", "--out", tmp_path / "report"))[0] == 0
    events, totals, readings = (
        read(tmp_path / f"report/{n}.csv") for n in ("events", "totals", "readings")
    )
    assert {(row["site"], row["event"]) for row in events} >= {
        ("a", "to sleep, users to b"),
        ("a", "is held: charge"),
        ("a", "Alert begins: stuck-asleep"),
        ("", "Alert ends: stale-prices"),
        ("", "The controller of c1 is offline"),
        ("", "The controller of c1 is online"),
    }
    assert {row["site"] for row in readings} == {"a", "b", "c"}
    for side, prefix in (("totals", ""), ("baseline", "baseline_")):
        for key in ("consumed_kwh", "grid_kwh", "cost"):
            summed = sum(float(row[prefix + key]) for row in totals)
            assert summed == pytest.approx(last[side][key], abs=2e-4)
    assert is_dear(last["totals"])


def is_dear(totals):
    return totals["cost"] > 0.2 * totals["grid_kwh"] > 0


async def operate(it, folder, services, receiver, hour_s):
    broker, here = ("--broker", it.broker.url), (it.scenario, "--state", it.state)
    notify = "--notify", receiver.url.replace("http", "json")
    services.start(
        "dashboard", "dashboard", *broker, "--port", 0, "--history", folder / "net.db", *notify
    )
    await services.logged("dashboard", "Dashboard: ")
    services.start("watchdog", "watchdog", *here, "--site", "a", "b")
    services.start("site", "site", *here, *broker, "--site", "a", "b")
    services.start("controller", "controller", *here, *broker, "--policy", "rules")
    await services.logged("site", r"site=a event=sleep host=b .* outcome=done")
    await services.logged("controller", "prices: running out")
    await eventually(
        lambda: any("stale-prices" in each.json()["message"] for each in receiver.asked)
    )

    await services.restart("dashboard")
    with (folder / "prices.csv").open("a") as file:
        file.write(prices(hour_s + 3 * 3600, 200, 0.9))
    await services.logged("controller", "prices: read its changed file")
    await services.logged("dashboard", r"Ended \[stale-prices\]")

    (folder / "sites.csv").write_text(SITES + "c,45.1,9.0,0,0,\n")
    own = {"load": {"driver": "mqtt", "url": it.broker.url, "topic": "ran/b"}}
    own["energy"] = {"driver": "simulated"}
    added = "".join(table(f"equipment.sites.c.{kind}", **keys) for kind, keys in own.items())
    it.scenario.write_text(it.scenario.read_text() + added)
    (folder / "c.state").write_text("isNotEnergySaving\n")
    services.start("site-c", "site", *here, *broker, "--site", "c")
    await services.restart("controller")
    await services.logged("site", "bs:a: has version .* and its controller")
    await services.logged("dashboard", r"ALERT \[other-scenario\] a ")
    _, examined = await finished("doctor", *here, *broker, "--site", "a", clock=it.clock)
    assert "warn  a scenario" in examined
    await services.restart("site")
    await services.logged("dashboard", r"Ended \[other-scenario\] a ")

    storm = "--kind", "charge", "--from", local(it.clock.now() + 3600, "UTC"), "--reason", "storm"
    code, said = await finished("override", "hold", it.scenario, *broker, *storm, clock=it.clock)
    assert (code, said.count("charge")) == (0, 3), said
    await services.logged(
        "site", r'site=a event=floor floor_wh=2400 .* cause="a hold" outcome=done'
    )
    await eventually(lambda: it.gx.charging and latest(it, "a", "bs").get("host") == "b")

    (folder / "jammed").touch()
    await finished("override", "hold", it.scenario, *broker, "--site", "b", clock=it.clock)
    await services.logged("site", r'site=a event=wake .* outcome="failed: ')
    await services.logged("dashboard", r"ALERT \[stuck-asleep\] a ")
    (folder / "jammed").unlink()
    await eventually(
        lambda: any("Ended [stuck" in each.json()["message"] for each in receiver.asked)
    )


async def test_a_damaged_price_file_does_not_stop_a_controllers_restart(tmp_path):
    async with mast(tmp_path, live=False, speed=400) as it:
        hour_s, path = it.clock.now() // 3600 * 3600, tmp_path / "prices.csv"
        path.write_text("time,price (EUR/kWh)\n" + prices(hour_s - 7200, 200, 0.1))
        it.scenario.write_text(it.scenario.read_text() + table("prices", file="prices.csv"))
        options = it.scenario, "--state", it.state, "--broker", it.broker.url
        with Services(it, tmp_path) as services:
            services.start("site", "site", *options, "--site", "a", "b")
            services.start("controller", "controller", *options)
            await eventually(lambda: it.on(TOPICS.plan("c1")))
            await services.stop("controller")
            path.write_text("<html>Sign in</html>")
            services.start("controller", "controller", *options)
            await eventually(lambda: it.on(TOPICS.plan("c1"))[-1].get("stale"))
    assert it.on(TOPICS.plan("c1"))[-1]["stale"]["prices"].count("prices.csv") == 1


def recorded(folder, query):
    with closing(sqlite3.connect(folder / "net.db")) as db:
        return [row[0] for row in db.execute(query)]


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))
