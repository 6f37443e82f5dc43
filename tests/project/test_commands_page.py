"""docs/commands.md is current, and leaves nothing out."""

import re
import runpy

import typer
from compat.surface import commands_of
from support import LAYERS, ROOT

from enaam.cli.main import app

PAGE = (ROOT / "docs/commands.md").read_text(encoding="utf-8")


def test_the_page_is_current():
    current = runpy.run_path(str(ROOT / "docs/make_commands.py"))["render"]()
    assert current == PAGE, "run: python docs/make_commands.py"


def test_each_command_has_a_row_for_every_argument_and_flag():
    sections = dict(re.findall(r"^## `(.*?)`\n(.*?)(?=^## )", PAGE, re.S | re.M))
    commands = commands_of(typer.main.get_command(app))
    assert set(sections) == set(commands) - {"enaam"}
    for name, section in sections.items():
        rows = " ".join(re.findall(r"^\| (`.*?`) \|", section, re.M))
        assert set(re.findall(r"(?<![\w-])-[\w-]+", rows)) == set(commands[name]["options"]), name
        assert len(re.findall(r"`[A-Z]", rows)) == len(commands[name]["arguments"]), name


def test_the_page_names_every_variable_that_the_source_reads():
    source = "".join(path.read_text() for top in LAYERS for path in (ROOT / top).rglob("*.py"))
    names = set(re.findall(r'"((?:ENAAM|XDG)_[A-Z_]+)"', source))
    assert "ENAAM_STATE" in names
    missing = [name for name in names if name not in PAGE]
    assert missing == [], "add them to ENVIRONMENT in docs/make_commands.py, and run it"
