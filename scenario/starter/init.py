"""Write a first scenario, from a user's files or with generated ones."""

import os
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from enaam.model.errors import InputError
from enaam.scenario.keys import Settings
from enaam.scenario.loading.settings import all_keys
from enaam.scenario.notices import quote
from enaam.scenario.starter.draft import Draft, complete
from enaam.scenario.starter.template import render
from enaam.scenario.synthetic.write import refuse_existing


def init_scenario(
    folder: Path,
    files: Mapping[str, Sequence[Path]],
    overrides: Sequence[str] = (),
    masts: bool = False,
) -> Draft:
    """Write `scenario.toml` and any generated tables into `folder`, and return what was assumed.

    `files` is keyed by table, and `overrides` are `table.key=value`. Nothing is written unless the
    scenario loads, and nothing is overwritten. With `masts`, the hardware is that of lone masts.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder} is a file, not a folder for the scenario. Name a folder, and put "
            "traffic files after --traffic."
        )
    path = folder / "scenario.toml"
    refuse_existing([path])
    given = {table: [p.absolute() for p in paths] for table, paths in files.items() if paths}
    # Generated tables wait here until the scenario is known to load.
    with tempfile.TemporaryDirectory() as scratch:
        draft = Draft(Path(scratch) / path.name, {"version": 1})
        draft.keys["name"] = folder.resolve().name or "network"
        _name_files(draft.keys, {table: [*map(str, paths)] for table, paths in given.items()})
        for override in overrides:
            _override(draft.keys, override)
        try:
            complete(draft, is_starter=not {"traffic", "sites"} & set(given), masts=masts)
        except InputError as error:
            hint = "\nNothing was written. Give a key to `enaam init` as --set TABLE.KEY=VALUE."
            raise InputError(str(error).replace(f"{scratch}{os.sep}", "") + hint) from None
        relative = {t: [_relative(p, folder) for p in paths] for t, paths in given.items()}
        _name_files(draft.keys, relative)
        contents = {folder / made.name: made.read_bytes() for made in Path(scratch).iterdir()}
    _write({**contents, path: render(draft.keys, draft.assumed).encode(errors="replace")}, folder)
    return replace(draft, path=path)


def _name_files(keys: dict[str, Any], names: Mapping[str, list[str]]) -> None:
    for table, paths in names.items():
        keys.setdefault(table, {})["file"] = paths if len(paths) > 1 else paths[0]


def _relative(path: Path, folder: Path) -> str:
    """The path relative to `folder`, or in full if the two share no more than the root."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    is_near = path.parts[:2] == folder.parts[:2]
    return Path(os.path.relpath(path, folder) if is_near else path).as_posix()


def _override(keys: dict[str, Any], text: str) -> None:
    """Apply one `--set table.key=value`. A value that is not valid TOML is taken as text."""
    name, is_assignment, value = (part.strip() for part in text.partition("="))
    table, _, key = name.rpartition(".")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except ValueError:
        parsed = value
    target = keys.setdefault(table, {}) if table else keys
    is_table = any(each.startswith(f"{name}.") for each in all_keys(Settings))
    misfits = not isinstance(target, dict) or (is_table and not isinstance(parsed, dict))
    if not is_assignment or misfits or key == "file":
        raise InputError(
            f"--set {quote(text)}: write it as in traffic.unit=percent, for any key but `file`."
        )
    target[key] = parsed


def _write(contents: Mapping[Path, bytes], folder: Path) -> None:
    refuse_existing(contents)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            with path.open("xb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another.") from None
