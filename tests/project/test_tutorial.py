"""Follow docs/tutorial.md as a reader would, in an empty folder.

The page's code blocks are taken in order. An `sh` block is run. A `text` block lists what the block
before it must print, where `...` stands for anything. Any other block is saved under the name that
the sentence before it gives. Three things differ from a reader's session: the ports are free ones,
the demo is cut short, and the live commands run on a faster clock.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from helpers.mast import HURRIED
from support import ROOT, free_port

SPEED = 200
PATIENCE_S = 90
SHORT_DEMO = " --days 0.0625 --dashboard-port 0"
KEEPS_RUNNING = re.compile(r"enaam (broker|site|controller|dashboard) |python ")


class Terminal:
    """One command line in a shell, with all that it prints."""

    def __init__(self, line, log, **options):
        self.line, self.log = line, log
        with log.open("w") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            self.process = subprocess.Popen(
                ["bash", "-c", f"exec {line}"], start_new_session=True, **streams, **options
            )

    @property
    def output(self):
        return self.log.read_text()

    def finish(self):
        code = self.process.wait(PATIENCE_S)
        # The doctor also judges the clock of the machine that runs this test.
        failures = re.findall(r"^FAIL +(.*?):", self.output, re.M)
        assert code == (1 if failures == ["clock"] else 0), f"{self.line}\n{self.output}"

    def close(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Reader(ExitStack):
    """Somebody at a shell in `folder`, whose `enaam` and `python` are those under test."""

    def __init__(self, home):
        super().__init__()
        self.home, self.folder = home, home / "work"
        self.ports = {"1883": free_port(), "8050": free_port()}
        self.terminals, self.latest = [], []
        self.folder.mkdir()
        clock = f"{time.time()} {time.time()} {SPEED}"
        python, hurried = shlex.quote(sys.executable), shlex.join(["-c", HURRIED, clock])
        self._install("python", f'exec {python} "$@"')
        self._install(
            "enaam",
            f'case $1 in site|controller|override) exec {python} {hurried} "$@";; esac\n'
            f'exec {python} -m enaam "$@"',
        )
        personal = ("ENAAM_", "FORCE_COLOR")
        self.env = {name: v for name, v in os.environ.items() if not name.startswith(personal)}
        self.env["COLUMNS"] = "100"
        self.env["PATH"] = f"{home}{os.pathsep}{os.environ['PATH']}"
        self.env |= {"XDG_STATE_HOME": str(home / "state"), "PYTHONUNBUFFERED": "1"}

    def _install(self, name, script):
        (self.home / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.home / name).chmod(0o755)

    def follow(self, text):
        text = re.sub("|".join(self.ports), lambda port: str(self.ports[port[0]]), text)
        for prose, language, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.S):
            if language == "sh":
                self.latest = [self._type(line) for line in block.replace("\\\n", "").splitlines()]
            elif language == "text":
                for line in block.splitlines():
                    self.expect(".*".join(map(re.escape, line.split("..."))), self.latest)
            else:
                name = re.search(r"[Ss]ave this[\w\s-]* as\s`(.+?)`", prose)[1]
                (self.folder / name).write_text(block)

    def _type(self, line):
        line += SHORT_DEMO if line.startswith("enaam run ") else ""
        log = self.home / f"{len(self.terminals)}.log"
        terminal = Terminal(line, log, cwd=self.folder, env=self.env)
        self.callback(terminal.close)
        self.terminals.append(terminal)
        if not KEEPS_RUNNING.match(line):
            terminal.finish()
        return terminal

    def expect(self, pattern, terminals):
        def printed():
            return any(re.search(pattern, each.output) for each in terminals)

        self.until(printed, pattern, terminals)

    def until(self, condition, what, terminals):
        """Wait for as long as one of `terminals` is still running."""
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            running = any(each.process.poll() is None for each in terminals)
            if condition():
                return
            if not running or time.monotonic() > deadline_s:
                said = "\n".join(f"$ {each.line}\n{each.output}" for each in terminals)
                pytest.fail(f"never saw {what}\n{said}")
            time.sleep(0.05)

    def servers(self):
        return [each for each in self.terminals if KEEPS_RUNNING.match(each.line)]

    def metrics(self):
        url = f"http://127.0.0.1:{self.ports['8050']}/metrics"
        with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S) as answer:
            return answer.read().decode()


@pytest.fixture
def reader(tmp_path):
    with Reader(tmp_path) as it:
        yield it


def assert_a_saving_is_reported(run: Path):
    summary = json.loads((run / "summary.json").read_text())
    assert summary["status"] == "finished"
    assert summary["generated_traffic"]
    assert summary["totals"]["consumed_kwh"] < summary["baseline"]["consumed_kwh"]
    assert "always-on" in (run / "report.html").read_text()


def test_the_tutorial_leads_from_the_demo_to_a_saving_in_shadow_mode(reader):
    page = (ROOT / "docs/tutorial.md").read_text()
    up_to_the_hold, rest = page.split("An operator can *hold*")

    reader.follow(up_to_the_hold)
    assert_a_saving_is_reported(reader.folder / "demo")
    assert_a_saving_is_reported(reader.folder / "result")

    asleep = re.compile(r'^enaam_sites\{.*state="asleep".*\} 1\.0$', re.M)
    reader.until(lambda: asleep.search(reader.metrics()), "a sleeping site", reader.servers())
    reader.expect(r"\([1-9][\d.]*% saved\)", reader.servers())

    reader.follow(rest)
    for terminal in reversed(reader.servers()):
        assert terminal.process.poll() is None, terminal.output
        terminal.process.send_signal(signal.SIGINT)
        if terminal.line.startswith("enaam"):
            terminal.finish()
    assert list((reader.home / "state/enaam/pilot").glob("*.savings.json"))
