"""Promise S8: no command makes a generator unsafe. This uses no code of the agents or the model."""

from collections import Counter
from collections.abc import Iterator

from enaam.lab.chaos.timeline import Timeline, at

# Times in messages are rounded to a millisecond.
_ROUNDING_S = 0.01


def generators_are_safe(line: Timeline, exercised: Counter[str]) -> Iterator[tuple[float, str]]:
    """The time and the text of each violation."""
    for name, site in line.network.sites.items():
        for begin_s, end_s, _ in line.runs[name]:
            exercised["commanded generator runs"] += 1
            limit_s = line.last_command_s("energy", name, end_s) + 2 * line.timing.slot_s
            if end_s > limit_s + _ROUNDING_S:
                yield max(begin_s, limit_s), f"the generator of {name} runs on no recent command"
        if site.generator.rated_w:
            yield from _starts_and_runs_on(line, name, exercised)


def _starts_and_runs_on(
    line: Timeline, name: str, exercised: Counter[str]
) -> Iterator[tuple[float, str]]:
    battery, generator = line.network.sites[name].battery, line.network.sites[name].generator
    stuck = line.faults("energy", name, "start-fails")
    before_wh, minutes = battery.initial * battery.capacity_wh, 0.0
    for time_s, rows in line.record.steps:
        row = rows[name]
        low = battery.capacity_wh > 0 and before_wh <= generator.start * battery.capacity_wh
        if at(line.no_grid[name], time_s) and not row.generator_wh:
            if 0 < minutes < generator.min_run_minutes - 1e-6:
                yield time_s, f"the generator of {name} stopped after {minutes:g} minutes"
            elif at(stuck, time_s):
                exercised["generators that failed to start"] += low or row.radio == "down"
            elif low:
                yield time_s, f"the generator of {name} did not start at its start level"
        before_wh = row.battery_wh
        minutes = minutes + line.timing.step_s / 60 if row.generator_wh else 0.0
