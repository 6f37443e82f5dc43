"""What a run shows: a live status on a terminal, plain lines elsewhere, and a closing table."""

import logging
import time
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from enaam.controller.policies.registry import policy_name
from enaam.lab.totals import change_of, late_warning, target_warning, work_name
from enaam.lab.trial import Recorder, Trial
from enaam.scenario.notices import count

PLAIN_LINES = 12
REFRESH_S = 0.25
MAX_MARKS = 400
_OUTAGES = {"down_site_steps": "Site-steps down", "uncovered_site_steps": "Site-steps unserved"}
_MARKS = {"awake": ("O", "green"), "asleep": (".", "blue"), "down": ("X", "bold red")}


class Display:
    """The console output of one trial. Entering it prints the introduction."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._zone = ZoneInfo(trial.scenario.network.timezone)
        self._drawn_s = 0.0
        self._lines = 0

    def __enter__(self) -> Self:
        scenario = self._trial.scenario
        network = scenario.network
        if self._trial.faults:
            # Dropped messages are then expected, and would bury everything else.
            logging.getLogger("enaam").setLevel(logging.ERROR)
        self.say(
            f"{network.name}: {count(len(network.sites), 'simulated site')} in "
            f"{count(len(network.clusters), 'cluster')}, {count(len(scenario.run), 'step')}, "
            f"policy {policy_name(self._trial.policy)}."
        )
        for notice in scenario.notices:
            self.say(notice)
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def say(self, line: str) -> None:
        """Print a line, above the live status if there is one."""
        self._console.print(line, soft_wrap=True)

    def step(self, recorder: Recorder) -> bool:
        """Show the step just played. Returns False: a display never stops a run."""
        if not self._console.is_terminal:
            due = recorder.totals.steps * PLAIN_LINES // len(self._trial.scenario.run)
            if due > self._lines:
                self._lines = due
                self.say(f"{self._heading(recorder)}; {self._so_far(recorder)}")
        elif time.monotonic() - self._drawn_s > REFRESH_S:
            self._drawn_s = time.monotonic()
            bar = ProgressBar(len(self._trial.scenario.run), recorder.totals.steps, width=60)
            lines = (
                Text(self._heading(recorder)),
                self._marks(recorder),
                Text(self._so_far(recorder)),
            )
            self._live.update(Group(*lines, bar), refresh=True)
        return False

    def finish(self, summary: Mapping[str, Any], out: Path) -> None:
        """Print the closing table of a run's summary, any warnings, and where the ledger is."""
        totals, run = summary["totals"], summary["run"]
        if summary["status"] != "finished":
            self.say(f"Stopped after {totals['steps']} of {len(self._trial.scenario.run)} steps.")
        self._console.print(_table(summary))
        if not _had_outages(summary):
            self.say("Site-steps with nobody to serve the users: 0.")
        target = self._trial.scenario.network.control.service_target
        served = totals["edge_served"], summary["baseline"]["edge_served"]
        if missed := target_warning(summary["policy"], target, *served):
            self.say(missed)
        warning = late_warning(run["late_share"])
        if warning and run["command"] == "run" and not summary["faults"]:
            self.say(warning)
        self.say(f"The ledger is in {out}.")

    def _heading(self, recorder: Recorder) -> str:
        clock = datetime.fromtimestamp(recorder.time_s, self._zone)
        asleep = sum(row.radio == "asleep" for row in recorder.rows)
        heading = f"{clock:%a %d %b %H:%M}  {asleep} of {len(recorder.rows)} asleep"
        sites = self._trial.scenario.network.sites.values()
        if (layers := sum(site.radio.layer_count for site in sites)) > len(sites):
            heading += f", {sum(row.layers for row in recorder.rows)} of {layers} layers awake"
        if running := sum(bool(row.generator_wh) for row in recorder.rows):
            heading += f", {count(running, 'generator')} running"
        return heading

    def _so_far(self, recorder: Recorder) -> str:
        totals, baseline = recorder.totals.account, recorder.baseline.account
        return (
            f"{totals.consumed_kwh:.1f} kWh against {baseline.consumed_kwh:.1f} always-on, "
            f"{totals.edge_served:.1%} served"
        )

    def _marks(self, recorder: Recorder) -> Text:
        marks = (Text(*_MARKS[row.radio]) for row in recorder.rows[:MAX_MARKS])
        return Text(" ").join([*marks, Text("  (O awake  . asleep  X down)", "dim")])


def _had_outages(summary: Mapping[str, Any]) -> bool:
    return any(summary[side][key] for side in ("totals", "baseline") for key in _OUTAGES)


def _table(summary: Mapping[str, Any]) -> Table:
    title = "Simulated result" + (", on generated traffic" if summary["generated_traffic"] else "")
    table = Table("", title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for heading in ("always-on", summary["policy"], "Change"):
        table.add_column(Text(heading), justify="right")
    totals, baseline = summary["totals"], summary["baseline"]
    amounts = {
        "consumed_kwh": ("Energy used", "kWh"),
        "grid_kwh": ("Grid energy", "kWh"),
        "cost": ("Cost", summary["currency"]),
        "carbon_kg": ("Carbon", "kg"),
    }
    if burns := totals["fuel_l"] or baseline["fuel_l"]:
        amounts["fuel_l"] = "Fuel", "l"
        if baseline["carbon_kg"] is None:
            amounts["fuel_carbon_kg"] = "Carbon from fuel", "kg"
    for key, (label, unit) in amounts.items():
        if baseline[key] is not None:
            gap, share = change_of(totals, baseline, key)
            change = Text(f"{gap:+z.2f} {unit}" if share is None else f"{share:+z.1%}")
            figures = (f"{side['unrounded'][key]:z.2f}" for side in (baseline, totals))
            table.add_row(Text(f"{label}, {unit}"), *figures, change)
    if burns:
        table.add_row(
            "Generator starts", *(f"{s['generator_starts']:,}" for s in (baseline, totals))
        )
    if totals["exported_kwh"] or baseline["exported_kwh"]:
        earned = (f"{side['export_earned']:.2f}" for side in (baseline, totals))
        table.add_row(Text(f"Exports earned, {summary['currency']}"), *earned)
    servers = any(site["server"] for site in summary["sites"].values())
    shares = {"edge_served": f"{work_name(servers).capitalize()} served"}
    if servers:
        shares["radio_served"] = "Traffic carried"
    if burns or _had_outages(summary):
        shares["uptime"] = "Uptime"
    for key, label in shares.items():
        table.add_row(label, f"{baseline[key]:.2%}", f"{totals[key]:.2%}", "")
    if _had_outages(summary):
        for key, label in _OUTAGES.items():
            table.add_row(label, f"{baseline[key]:,}", f"{totals[key]:,}", "")
    if summary["settings"].get("profile") == "paper":
        saving = 1 - totals["unrounded"]["consumed_kwh"] / (totals["peak_kwh"] or 1)
        table.add_row("Against peak power", "", "", f"{-saving:+.1%}")
    return table
