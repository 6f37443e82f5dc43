"""How soon `enaam site` publishes its first telemetry, and how much memory it takes."""

import asyncio
import re
import statistics
import tempfile
import time
from pathlib import Path

from common import cpu_s, header, memory_mb, row
from helpers.mast import ended, mast, started
from helpers.stand_ins import eventually

REPEATS = 5
CASES = {"SunSpec, files, libvirt": "a", "Venus, topic, libvirt": "b", "simulated demo": "s01"}


def usage(pid):
    heavy = set(re.findall("torch|pandas|sklearn", Path(f"/proc/{pid}/maps").read_text()))
    return cpu_s(pid), memory_mb(pid), heavy


async def once(it, site):
    scenario = [it.scenario] if site in it.radios else []
    it.heard.clear()
    began_s = time.perf_counter()
    where = ("--site", site, "--broker", it.broker.url, "--state", it.state)
    with started("site", *scenario, *where) as process:
        await eventually(lambda: sum(t.endswith("/telemetry") for t, _ in it.heard) >= 3)
        took_s = time.perf_counter() - began_s
        used = usage(process.pid)
        process.terminate()
        await ended(process)
    return took_s, *used


async def main(folder):
    header("Devices", "First telemetry, s", "CPU, s", "Peak memory, MB", "Heavy libraries")
    async with mast(folder, live=True, speed=1) as it:
        for name, site in CASES.items():
            times_s, used_s, peaks_mb, heavy = zip(
                *[await once(it, site) for _ in range(REPEATS)], strict=True
            )
            times = (f"{statistics.median(each):.2f}" for each in (times_s, used_s))
            row(name, *times, f"{max(peaks_mb):.0f}", ", ".join(set().union(*heavy)) or "none")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch)))
