"""The folder of results: the page, the numbers as CSV, and what they came from."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

from enaam.lab.studies.paper.bench import Saving
from enaam.lab.studies.paper.compare import Line, comparison, notes
from enaam.lab.studies.paper.day import SLOTS, Profiles
from enaam.lab.studies.paper.experiments import Measurement, Study
from enaam.lab.studies.paper.page import page
from enaam.model.errors import InputError

FORMAT_VERSION = 1
PAGE = "paper.html"

Rows = Iterable[Sequence[object]]
_CASE = ("policy", "vm_floor", "vm_max_mb")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make sure of an empty folder before the long work, and leave no empty one behind."""
    try:
        made = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give another --out, or remove it.")
        (probe := folder / PAGE).touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        yield
    finally:
        if made:
            with suppress(OSError):
                folder.rmdir()


def write_results(study: Study, folder: Path) -> None:
    """Write the page, the CSV files and `paper.json`. No existing file is overwritten."""
    about = {
        "format_version": FORMAT_VERSION,
        "enaam_version": metadata.version("enaam"),
        "simulated": True,
        "generated_traffic": study.load.generated,
        "seed": study.seed,
        "forecaster": study.forecaster,
        "notes": notes(study),
    }
    lines = [(title, *line) for title, section in comparison(study).items() for line in section]
    texts = {
        "comparison.csv": _csv([("section", *Line._fields), *lines]),
        "savings.csv": _csv(_savings(study)),
        "hourly.csv": _csv(_hourly(study)),
        "forecasts.csv": _csv(_forecasts(study)),
        "load_profiles.csv": _csv(_day(study.load)),
        "solar_profiles.csv": _csv(_day(study.solar)),
        PAGE: page(study),
        "paper.json": json.dumps(about, indent=2) + "\n",
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            with (folder / name).open("x", encoding="utf-8", newline="") as file:
                file.write(text)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write to {folder} ({error.strerror}). Give another --out.")


def _savings(study: Study) -> Rows:
    setting = ("eta", "cluster_size", "profile", "sites")
    yield ("experiment", *_CASE, *setting, *Saving._fields, "asleep_share")
    for point, (day, _, asleep_share) in study.outcomes.items():
        case = study.cases[point]
        eta = point.x if point.experiment.endswith("eta") else case.eta
        profile = {"profile": point.x, "eta": 1}.get(point.experiment, "all")
        values = (eta, case.cluster_size, profile, len(case.sites), *day, asleep_share)
        yield (point.experiment, *_case(point), *values)


def _hourly(study: Study) -> Rows:
    yield (*_CASE, "profile", "hour", *Saving._fields)
    for point, outcome in study.outcomes.items():
        if point.experiment == "profile":
            for hour, saving in enumerate(outcome.hours):
                yield (*_case(point), point.x, hour, *saving)


def _case(point: Measurement) -> tuple[object, ...]:
    return point.variant.policy, str(point.variant.vm_floor).lower(), point.vm_max_mb


def _forecasts(study: Study) -> Rows:
    yield ("quantity", "data", "forecaster", "rmse_1", "rmse_2", "rmse_3")
    yield from ((*error[:3], *error.rmse) for error in study.errors)


def _day(profiles: Profiles) -> Rows:
    yield ("hour", *(f"profile_{number + 1}" for number in range(profiles.count)))
    yield from ((slot * 24 / SLOTS, *row) for slot, row in enumerate(profiles.day.tolist()))


def _csv(rows: Rows) -> str:
    text = io.StringIO()
    rounded = ([round(x, 5) + 0.0 if isinstance(x, float) else x for x in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(rounded)
    return text.getvalue()
