"""The dashboard's own process, with real brokers, a real run and a real browser."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from brokers import mosquitto, nats
from playwright.sync_api import expect
from support import START_S, enaam, free_port, network_of, row_of_sites, tool
from typer.testing import CliRunner

from enaam.broker.server.accounts import accounts_of
from enaam.broker.server.config import write_config
from enaam.broker.server.listener import Listener
from enaam.cli.main import app
from enaam.model.errors import InputError
from enaam.protocols import messages as m
from enaam.protocols.codec import encode
from enaam.protocols.topics import Topics
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario

MARKUP = "<img src=x onerror=alert(1)>"


@contextmanager
def started(*arguments, **options):
    """An `enaam` command that has printed its dashboard's address, as `url`."""
    command = [sys.executable, "-m", "enaam", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            line = next(line for line in process.stdout if line.startswith("Dashboard: "))
            process.url = line.split()[1]
            yield process
        finally:
            process.terminate()
            process.communicate(timeout=60)


def get(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    response.text = response.read().decode()
    connection.close()
    return response


def until(condition):
    deadline_s = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    return found


def publish(broker, topic, message, retain=False):
    command = [tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", topic, "-s"]
    subprocess.run([*command, "-q", "1", *["-r"] * retain], input=encode(message), check=True)


def layout_of(name):
    site = m.SiteLayout(name=name, lat=45.0, lon=9.0, battery_wh=100, reserve_wh=10)
    keys = {"timezone": "UTC", "step_s": 600, "slot_s": 1800, "speed": 1}
    return m.Layout(time=START_S, cluster="c1", sites={"a": site}, **keys)


def pixels(page, colour):
    """How many pixels of the map have one of the page's colours."""
    script = """(name) => {
        const canvas = document.querySelector("#map canvas");
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const ink = [1, 3, 5].map((at) => parseInt(colour(name).slice(at, at + 2), 16));
        return data.filter((_, i) => i % 4 === 0 && ink.every((x, k) => data[i + k] === x)).length;
    }"""
    return page.evaluate(script, colour)


@pytest.fixture(scope="module")
def watched():
    options = "--port", 0, "--allow-host", "Proxy.example"
    with mosquitto() as broker, started("dashboard", "--broker", broker.url, *options) as dashboard:
        until(lambda: get(dashboard.url, "/healthz").status == 200)
        yield broker, dashboard.url


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = write_scenario(generated_scenario(4, 2, 2), tmp_path_factory.mktemp("scenario"))
    for table in path.parent.glob("*.csv"):
        table.write_text(table.read_text().replace("s2", "<script>"))
    return path


def run_of(scenario, out, *more):
    quick = "--policy", "deta-r", "--forecaster", "last", "--speed", 600, "--port", 0
    return "run", scenario, *quick, "--out", out, *more


def test_a_run_shows_sleep_then_a_killed_agent_then_its_own_end(page, scenario, tmp_path):
    faults, out = tmp_path / "faults.toml", tmp_path / "out"
    # A fault that names the agent, long after this test, gives it a process of its own.
    faults.write_text('[[fault]]\nkind = "pause"\ntarget = "bs:s1"\nat_minutes = 2800\n')
    with started(*run_of(scenario, out, "--faults", faults, "--dashboard-port", 0)) as run:
        page.goto(run.url)
        rows = page.locator("#sites tr")
        expect(rows.filter(has_text="asleep").first).to_be_visible()
        expect(page.locator("#feed")).to_contain_text("to sleep, users to")
        until(lambda: pixels(page, "blue") and pixels(page, "green"))
        expect(page.locator("#headline")).to_contain_text("less energy than always-on")
        expect(page.locator("#headline")).to_contain_text("of the edge work")
        expect(page.locator("#basis")).to_have_text("Simulated")
        expect(page.locator("#generated")).to_be_visible()

        page.get_by_label("Zoom in").click()
        page.get_by_label("Show all sites").click()
        until(lambda: page.evaluate("map.zoom === 1 && !map.frame"))
        x, y = page.evaluate("map.points[view.layout.id.indexOf('s3')]")
        page.locator("#map canvas").click(position={"x": x, "y": y})
        expect(page.locator("#site-name")).to_have_text("s3")
        page.locator("#sites").get_by_role("button", name="<script>").click()
        expect(page.locator("#site-name")).to_have_text("<script>")
        for chart in ("load", "vms", "battery", "supply"):
            expect(page.locator(f"#{chart} .scatterlayer path").first).to_be_attached()

        def kill_the_agent():
            """Again and again, since the run restarts it."""
            if pid := json.loads((out / "running.json").read_text())["pids"]["bs:s1"]:
                subprocess.run(["kill", "-KILL", str(pid)], capture_output=True)
            return rows.filter(has=page.get_by_role("button", name="s1"), has_text="stale").count()

        until(lambda: kill_the_agent() and pixels(page, "amber"))
        page.locator("#show-faults").click()
        expect(page.locator("#feed")).to_contain_text("no telemetry from: base station")
        run.terminate()
        assert f"Report: {out / 'report.html'}" in run.stdout.read()
    expect(page.locator("#alerts")).to_contain_text("No answer from the dashboard's server")
    assert "The run was stopped after" in (out / "report.html").read_text()


def test_a_taken_port_stops_no_run_and_a_killed_run_leaves_no_dashboard(scenario, tmp_path):
    def dashboard_of(pid):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return next(c for c in children if "companion" in Path(f"/proc/{c}/cmdline").read_text())

    def ended(pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True)
        return state.stdout.strip()[:1] in ("", "Z")

    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = run_of(scenario, tmp_path / "out", "--dashboard-port", taken.getsockname()[1])
        with started(*arguments, env=os.environ | {"TMPDIR": str(tmp_path)}) as run:
            until(lambda: get(run.url, "/healthz").status == 200)
            pid = dashboard_of(run.pid)
            assert os.getpriority(os.PRIO_PROCESS, int(pid)) == min(os.nice(0) + 10, 19)
            run.send_signal(signal.SIGKILL)
            until(lambda: ended(pid))


def test_a_run_can_do_without_a_dashboard(scenario, tmp_path):
    done = enaam(*run_of(scenario, tmp_path / "out", "--no-dashboard", "--days", 1 / 48))
    assert done.returncode == 0, done.stderr
    assert "Dashboard" not in done.stdout


def test_the_page_keeps_text_as_text_fits_a_phone_and_shows_a_lost_broker(page, watched):
    broker, url = watched
    topics = Topics("one")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(url)
    expect(page.locator("#headline")).to_have_text("Waiting for a network.")
    publish(broker, topics.layout("c1"), layout_of(MARKUP + "w" * 200), retain=True)
    bs = m.BsTelemetry(time=START_S, site="a", radio="down", fault=MARKUP, mode="held")
    publish(broker, topics.telemetry("a", "bs"), bs)
    for steps in (1, 2):
        totals = m.Totals(consumed_kwh=steps, grid_kwh=0, cost=1, edge_served=1)
        keys = {"policy": MARKUP, "currency": MARKUP, "totals": totals, "baseline": totals}
        progress = m.Progress(time=START_S + 600 * steps, basis="estimate", steps=steps, **keys)
        publish(broker, topics.savings("c1"), progress)
    for part in ("headline", "cards", "site-name", "site-facts", "feed", "sites", "power"):
        expect(page.locator(f"#{part}")).to_contain_text(MARKUP)
    expect(page.locator("#site-tags")).to_contain_text("downdevice faultheld")
    expect(page.locator("#basis")).to_have_text("Estimate")
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    publish(broker, Topics("two").layout("c1"), layout_of("Second"), retain=True)
    page.locator("#networks").select_option("two")
    expect(page.locator("#site-name")).to_have_text("Second")

    broker.kill()
    try:
        expect(page.locator("#alerts")).to_contain_text("Lost the broker")
        assert get(url, "/healthz").status == 503
        assert "enaam_broker_connected 0.0" in get(url, "/metrics").text
    finally:
        broker.start()
    expect(page.locator("#link")).to_contain_text("Connected")
    assert 'enaam_sites{network="one",state="down"} 1.0' in get(url, "/metrics").text


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:1", 200),
        ("[::1]:1", 200),
        ("proxy.EXAMPLE", 200),
        ("rebound.example", 421),
        ("localhost.rebound.example:80", 421),
        ("127.0.0.1.rebound.example", 421),
    ],
)
def test_it_answers_only_to_names_that_it_knows(watched, host, status):
    for path in ("/", "/api/state", "/metrics", "/static/map.js"):
        response = get(watched[1], path, Host=host)
        assert response.status == status
        assert "script-src 'self';" in response.headers["Content-Security-Policy"]


def test_it_only_reads_and_serves_only_its_own_files(watched):
    assert urlsplit(watched[1]).hostname == "127.0.0.1"
    assert get(watched[1], "/api/state", "POST").status == 405
    assert get(watched[1], "/static/../app.py").status == 404


def test_the_viewer_account_is_enough_and_a_refusal_is_explained(tmp_path):
    port, config = free_port(), tmp_path / "config"
    accounts = accounts_of(network_of(row_of_sites(2)))
    listener = Listener.checked(None, port, None, None, None)
    command = write_config("nats", config, accounts, listener)
    login = {"USER": "viewer", "PASSWORD_FILE": str(config / "passwords/viewer")}
    env = os.environ | {f"ENAAM_MQTT_{key}": value for key, value in login.items()}
    with nats(command.split()[-1], port) as broker:
        arguments = "dashboard", "--broker", broker.url, "--port", 0
        with started(*arguments, env=env) as wide:
            until(lambda: "give --network" in get(wide.url, "/healthz").text)
        with started(*arguments, "--network", "test", env=env) as narrow:
            until(lambda: get(narrow.url, "/healthz").status == 200)
            time.sleep(0.3)
            assert get(narrow.url, "/healthz").status == 200


def test_bad_options_get_one_message(watched):
    broker, url = watched
    cases = {
        "Give another --port": ("--port", urlsplit(url).port),
        "--network": ("--network", "#"),
        "--allow-host": ("--allow-host", "*"),
        "--host": ("--host", "not an address"),
    }
    for words, options in cases.items():
        done = CliRunner().invoke(app, ["dashboard", "--broker", broker.url, *map(str, options)])
        assert isinstance(done.exception, InputError)
        assert words in str(done.exception)


def test_masts_show_their_layers_generators_and_fuel(page, tmp_path):
    with started("run", "--masts", "--port", 0, "--dashboard-port", 0, "--out", tmp_path) as run:
        page.goto(f"{run.url}#site=m2")
        expect(page.locator("#feed")).to_contain_text("to run its generator")
        expect(page.locator("#headline")).to_contain_text("of the traffic")
        for words in ("Fuel", "Carbon", "Uptime", "Traffic served"):
            expect(page.locator("#cards")).to_contain_text(words)
        expect(page.locator("#site figure:has(.scatterlayer path)")).to_have_count(5)
        expect(page.locator("#site-facts")).to_contain_text("The generator is")
        text = page.locator("body").inner_text()
        assert "VM" not in text
        assert "no grid" not in page.locator("#site-tags").inner_text()
        assert 'enaam_site_layers{network="masts",site="m2"}' in get(run.url, "/metrics").text
