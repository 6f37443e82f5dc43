"""`enaam run` with real processes, brokers and MQTT clients."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brokers import mosquitto
from support import audit, enaam, free_port, shared, tool

from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario

SITES = 6
EITHER = pytest.mark.parametrize("kind", ["embedded", "mosquitto"])


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    """Six sites with so little traffic that most of them always sleep."""
    scenario = generated_scenario(SITES, history_days=2, clusters=2, name="demo")
    flat = {
        name: replace(traces, load=np.full_like(traces.load, 0.1))
        for name, traces in (("history", scenario.history), ("run", scenario.run))
    }
    return write_scenario(replace(scenario, **flat), tmp_path_factory.mktemp("quiet"))


class Running:
    def __init__(self, process, out, port):
        self.process, self.out, self.port = process, out, port

    def steps(self):
        path = self.out / "steps.csv"
        rows = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
        return [rows[i : i + SITES] for i in range(0, len(rows) - SITES + 1, SITES)]

    def reach(self, step):
        deadline = time.monotonic() + 120
        while len(self.steps()) <= step:
            assert self.process.poll() is None, self.process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def pids(self):
        return json.loads((self.out / "running.json").read_text())["pids"]

    def finish(self, code=0):
        shown, errors = self.process.communicate(timeout=200)
        assert self.process.returncode == code, errors
        assert "Traceback" not in errors + (self.out / "agents.log").read_text()
        return json.loads((self.out / "summary.json").read_text()), shown

    def asleep(self):
        return [sum(row["radio"] == "asleep" for row in rows) for rows in self.steps()]


@contextmanager
def running(out, *options, broker=None):
    port = broker.port if broker else free_port()
    where = ["--broker", broker.url] if broker else ["--port", port]
    command = [sys.executable, "-m", "enaam", "run", *options, *where, "--out", out]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), text=True, **pipes) as process:
        try:
            yield Running(process, out, port)
        finally:
            process.kill()


def outside(kind):
    return mosquitto() if kind == "mosquitto" else nullcontext()


def state(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "Z"


def fault(kind, target, step, steps, more=""):
    times = f"at_minutes = {10 * step}\nfor_minutes = {10 * steps}"
    return f'[[fault]]\nkind = "{kind}"\ntarget = "{target}"\n{times}\n{more}\n'


@EITHER
def test_a_run_on_milan_agrees_with_simulate_and_can_be_watched(tmp_path, kind):
    milan = shared("cases/milan/scenario.toml")
    options = [milan, "--policy", "enaam", "--days", 0.25, "--forecaster", "seasonal"]
    assert enaam("simulate", *options, "--out", tmp_path / "virtual").returncode == 0
    options += ["--speed", 900]  # A quarter of a day hides no late step, and other tests run too.
    with outside(kind) as broker, running(tmp_path / "real", *options, broker=broker) as run:
        run.reach(0)
        pids = run.pids()
        watch = [tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(run.port), "-t", "enaam/#"]
        seen = subprocess.run([*watch, "-v", "-W", "3"], capture_output=True, text=True).stdout
        _, shown = run.finish()
    assert f"-p {run.port} -t 'enaam/#' -v" in shown
    for part in ("/bs/telemetry {", "/energy/telemetry {", "/handoff/", "/control/", "/plan {"):
        assert part in seen
    assert (
        len({pids[name] for name in ("plant", "controller:c1", "controller:c2", "bs:mi4142")}) == 4
    )
    real, virtual = (audit(milan, tmp_path / name) for name in ("real", "virtual"))
    assert real["uncovered_site_steps"] == 0
    assert real["consumed_kwh"] == pytest.approx(virtual["consumed_kwh"], rel=0.01)


@EITHER
def test_real_faults_leave_nobody_uncovered_and_sites_sleep_again(quiet, tmp_path, kind):
    """S1, S3 and S6. Each fault lasts longer than a lease."""
    options = [quiet, "--policy", "enaam", "--forecaster", "last", "--days", 66 / 144]
    assert enaam("simulate", *options, "--out", tmp_path / "calm").returncode == 0
    calm = Running(None, tmp_path / "calm", 0)
    guest = next(row for row in calm.steps()[2] if row["radio"] == "asleep")
    (tmp_path / "faults.toml").write_text(
        fault("kill", "controller:*", 3, 8)
        + (fault("kill", "broker", 18, 8) if kind == "embedded" else "")
        + fault("pause", f"bs:{guest['host']}", 34, 8)
        + fault("delay", f"site:{guest['site']}", 49, 8, "seconds = 4000")
    )
    options += ["--faults", tmp_path / "faults.toml"]
    with outside(kind) as broker, running(tmp_path / "out", *options, broker=broker) as run:
        run.reach(1)
        pids = run.pids()
        run.reach(6)
        assert state(pids["controller:c1"]) == "Z"
        if broker:
            run.reach(17)
            broker.kill()
            run.reach(25)
            broker.start()
        run.reach(37)
        assert state(pids[f"bs:{guest['host']}"]) == "T"
        run.finish()
    assert audit(quiet, run.out)["uncovered_site_steps"] == 0
    asleep, usual = run.asleep(), calm.asleep()[2]
    assert asleep[10] == asleep[25] == 0
    assert [row["host"] for row in run.steps()[41]].count(guest["host"]) == 1
    assert {row["site"]: row["radio"] for row in run.steps()[56]}[guest["site"]] == "awake"
    for healed in (11, 26, 42, 57):
        # Within two slots, not in one given step: if the machine stalls, leases rightly lapse.
        assert asleep[healed : healed + 7].count(usual) >= 2, asleep


def test_processes_that_are_killed_by_hand_come_back(quiet, tmp_path):
    with running(tmp_path, quiet, "--speed", 900) as run:
        run.reach(2)
        before = run.pids()["bs:s1"]
        os.kill(before, signal.SIGKILL)
        os.kill(run.pids()["broker"], signal.SIGKILL)
        step = 3
        while run.pids()["bs:s1"] in (None, before):
            run.reach(step := step + 1)
        run.reach(step + 6)
        run.process.terminate()
        _, shown = run.finish(143)
    assert shown.count("will restart") == 2
    assert max(run.asleep()[step + 3 : step + 7]) > 0
    assert audit(quiet, tmp_path)["uncovered_site_steps"] == 0


def test_a_standby_that_is_started_by_hand_takes_over(quiet, tmp_path):
    options = ["--policy", "enaam", "--speed", 1000]
    with running(tmp_path, quiet, *options, "--forecaster", "last") as run:
        run.reach(0)
        command = [sys.executable, "-m", "enaam", "controller", "--join", tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as standby:
            assert "Controlling" in standby.stdout.readline()
            pids, step = run.pids(), len(run.steps())
            for cluster in ("c1", "c2"):
                os.kill(pids[f"controller:{cluster}"], signal.SIGSTOP)
            run.reach(step + 9)
            run.process.terminate()
            run.finish(143)
            standby.communicate(timeout=30)
    assert standby.returncode == 0
    # The stopped controllers' last commands have ended by then.
    assert max(run.asleep()[step + 7 : step + 10]) > 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_run_that_is_cut_short_leaves_a_valid_ledger_and_no_process(quiet, tmp_path, number):
    (tmp_path / "faults.toml").write_text(fault("pause", "energy:s1", 0.5, 100))
    options = ["--forecaster", "last", "--faults", tmp_path / "faults.toml"]
    with running(tmp_path / "out", quiet, *options) as run:
        run.reach(2)
        pids = set(run.pids().values())
        run.process.send_signal(number)
        summary, _ = run.finish(130 if number == signal.SIGINT else -number)
    totals = audit(quiet, run.out)
    if number == signal.SIGINT:
        assert (summary["status"], summary["totals"]["steps"]) == ("stopped", totals["steps"])
    deadline = time.monotonic() + 20
    while any(state(pid) != "Z" for pid in pids):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_busy_port_or_a_missing_broker_gets_one_message_and_writes_nothing(quiet, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = enaam("run", quiet, "--port", taken.getsockname()[1], cwd=tmp_path)
    missing = enaam("run", quiet, "--broker", f"mqtt://127.0.0.1:{free_port()}", cwd=tmp_path)
    for done, words in ((busy, "--port"), (missing, "127.0.0.1")):
        assert done.returncode == 2
        assert words in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@EITHER
def test_a_command_that_is_replayed_or_retained_changes_nothing(quiet, tmp_path, kind):
    """S4. If obeyed, the replayed command would wake a sleeping site."""
    (tmp_path / "policy.py").write_text(
        "import enaam\n"
        "class Late(enaam.Policy):\n"
        "    forecaster, every_step = 'last', True\n"
        "    def handoffs(self, now):\n"
        "        step = self.network.timing.step_index(now.time_s)\n"
        "        a = self.cluster.members[0]\n"
        "        return {a: self.next_host(now, {}, a)} if step not in (1, 2) else {}\n"
    )
    options = [quiet, "--policy", f"{tmp_path}/policy.py:Late", "--speed", 400, "--days", 8 / 144]
    with outside(kind) as broker, running(tmp_path / "out", *options, broker=broker) as run:
        where = ["-h", "127.0.0.1", "-p", str(run.port), "-t"]
        run.reach(0)
        command = [*where, "enaam/v1/demo/control/s1/bs"]
        listen = [tool("mosquitto_sub"), "-C", "1", "-W", "20"]
        wake = subprocess.check_output([*listen, *command], text=True)
        assert json.loads(wake)["action"] == "wake"
        for step, flags in ((1, []), (3, []), (4, ["-r"])):
            run.reach(step)
            subprocess.run([tool("mosquitto_pub"), *command, "-m", wake, *flags], check=True)
        run.reach(6)
        status = subprocess.check_output([*listen, *where, "enaam/v1/demo/site/s1/bs/status"])
        run.finish()
    assert sum(json.loads(status)["dropped"].values()) == 3
    assert [rows[0]["radio"] for rows in run.steps()[4:]] == ["asleep"] * 4


def test_a_run_says_when_a_policy_kept_crashing(quiet, tmp_path):
    (tmp_path / "policy.py").write_text(
        "import enaam\n"
        "class Broken(enaam.Policy):\n"
        "    forecaster = 'last'\n"
        "    def handoffs(self, now):\n"
        "        raise KeyError('a bug')\n"
    )
    options = [quiet, "--policy", f"{tmp_path}/policy.py:Broken", "--speed", 600, "--days", 4 / 144]
    done = enaam(
        "run", *options, "--port", free_port(), "--no-dashboard", "--out", tmp_path / "out"
    )
    assert "controllers crashed" in done.stdout and "agents.log" in done.stdout
    assert "KeyError: 'a bug'" in (tmp_path / "out/agents.log").read_text()
