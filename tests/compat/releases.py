"""Real processes of today's code or of a release, and what they say on a broker."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import pytest
from brokers import mosquitto
from paho.mqtt import client as mqtt
from support import ROOT, tool

import enaam

RELEASE = "a7aced1"
FROZEN = Path(__file__).parent / RELEASE
PROGRAMS = FROZEN / "programs"
ROLES = ("bs", "energy", "hypervisor")
PREFIX = "enaam/v1/pairs/"
PATIENCE_S = 60

# The real command on another clock. Its first line says whose code it runs.
HURRIED = (
    "import sys; from enaam.runtime.clock import Clock; "
    "Clock.__init__.__defaults__ = tuple(map(float, sys.argv.pop(1).split())); "
    "from enaam.cli.main import main; print('Code:', main.__code__.co_filename); main()"
)


class Code(NamedTuple):
    """A package's folder, and what Python's path needs to find it."""

    folder: Path
    path: tuple[Path, ...] = ()


TODAY = Code(Path(enaam.__file__).resolve().parent)


def unpack_release(folder):
    git = [tool("git"), "-C", ROOT]
    if subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"commit {RELEASE} is not in this clone")
    archive = subprocess.check_output([*git, "archive", "--prefix=enaam/", RELEASE])
    subprocess.run([tool("tar"), "-x", "-C", folder], input=archive, check=True)
    return Code(folder.resolve() / "enaam", (folder,))


def frozen(name):
    return json.loads((FROZEN / name).read_text())


def thawed(name, folder):
    """A copy that may be written to."""
    return shutil.copytree(FROZEN / name, folder / name)


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def lacking(old, new, place=""):
    """Where `new` does not hold what `old` does. It may hold more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{place}.{key} is gone" for key in old if key not in new]
        kept = (key for key in old if key in new)
        return gone + [x for key in kept for x in lacking(old[key], new[key], f"{place}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [x for i, each in enumerate(old) for x in lacking(each, new[i], f"{place}[{i}]")]
    return [] if old == new else [f"{place} was {old!r} and is {new!r}"]


def install(source, folder):
    """Lay a package of plain modules out as pip does, with its entry points."""
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    name, version = project["name"], project["version"]
    info = shutil.copytree(source, folder) / f"{name}-{version}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{key} = {value}" for key, value in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    return folder


class Process:
    def __init__(self, child, log):
        self.child, self.log, self._awaited = child, log, False

    @property
    def crashed(self):
        return not self._awaited and bool(self.child.poll())

    @property
    def output(self):
        return self.log.read_text()

    def finish(self, codes=(0,)):
        """Its output, once it has exited with one of `codes`."""
        self._awaited = True
        assert self.child.wait(PATIENCE_S) in codes, self.output
        return self.output

    def stop(self):
        self.child.terminate()
        return self.finish()


class Stage:
    """The frozen live network in `folder`, with the vendor's drivers installed."""

    def __init__(self, folder, stack, start_s, speed):
        self.folder = thawed("live", folder)
        self.scenario = self.folder / "scenario.toml"
        self.heard, self.processes = [], []
        self._packages = install(PROGRAMS / "acme", folder / "packages")
        self._stack = stack
        self._clock = f"{start_s} {time.time()} {speed}"

    def open_broker(self):
        broker = self._stack.enter_context(mosquitto())
        self.url, subscribed = broker.url, []
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, each: self.heard.append((each.topic, each.payload))
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", broker.port)
        client.subscribe("enaam/#")
        client.loop_start()
        self._stack.callback(client.loop_stop)
        self._stack.callback(client.disconnect)
        self.until(lambda: subscribed)

    def start(self, code, *arguments, **variables):
        path = [*code.path, self._packages, *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("ENAAM_")}
        environment["PYTHONPATH"] = os.pathsep.join(map(str, path))
        environment["XDG_STATE_HOME"] = self.folder / "home"
        log = self.folder / f"{len(self.processes)}-{arguments[0]}.log"
        with log.open("w") as file:
            child = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", HURRIED, self._clock, *map(str, arguments)],
                cwd=self.folder,
                env=environment | variables,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        self._stack.callback(child.wait)
        self._stack.callback(child.kill)
        self.processes.append(process := Process(child, log))
        running = self.until(lambda: re.search(r"^Code: (.*)\n", process.output, re.M))[1]
        assert Path(running).resolve().is_relative_to(code.folder)
        return process

    def serve(self, code, command, *arguments, state):
        where = ("--broker", self.url, "--state", state)
        return self.start(code, command, self.scenario, *arguments, *where)

    def until(self, condition):
        end_s = time.monotonic() + PATIENCE_S
        while True:
            hopeless = time.monotonic() > end_s or any(each.crashed for each in self.processes)
            if found := condition():
                return found
            if hopeless:
                logs = (f"\n{each.log.name}:\n{each.output}" for each in self.processes)
                pytest.fail(f"It never came to that.{''.join(logs)}")
            time.sleep(0.02)

    def on(self, topic):
        """The messages so far. `topic` may have wildcards."""
        pattern = re.compile(PREFIX + topic.replace("+", "[^/]+").replace("#", ".*"))
        return [json.loads(payload) for each, payload in self.heard if pattern.fullmatch(each)]

    def latest(self, site, role):
        return (self.on(f"site/{site}/{role}/telemetry") or [{}])[-1]

    def journal(self, name):
        path = self.folder / f"{name}.journal"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    def calls(self, site, call, **arguments):
        """What the site's drivers were told."""
        wanted = {"call": call, **arguments}
        return [entry for entry in self.journal(site) if wanted.items() <= entry.items()]


@contextmanager
def stage(folder, start_s=1_717_200_000, speed=500, broker=True):
    """Its clock reads `start_s` now, by default 2024-06-01 00:00 UTC."""
    with ExitStack() as stack:
        it = Stage(folder, stack, start_s, speed)
        if broker:
            it.open_broker()
        yield it
