"""Write docs/commands.md from the typer commands: python docs/make_commands.py

Nothing here comes from typer's help formatter, whose output changes with the terminal and between
versions. Typer gives the names of commands and flags. All else is read from each function's
docstring and signature.
"""

import inspect
import re
import typing
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import typer

from enaam.broker.client import access
from enaam.cli.main import app

PAGE = Path(__file__).with_name("commands.md")

OPENING = """\
<!-- Generated from cli/. Do not edit: run `python docs/make_commands.py`. -->

# Commands

Every command takes `--help`, and `enaam --version` prints the version. Bad input ends a command
with a message and exit code 2. An option whose value ends in `...` takes several values in a row.
"""

# Variables that the code reads directly. Those that stand for an option are listed with it.
ENVIRONMENT = {
    access.USER: "The user for the [broker](brokers.md#connecting), unless its URL names one",
    access.PASSWORD_FILE: "A file with that user's password on one line",
    access.PASSWORD: "The password itself, in place of the file",
    access.CA_FILE: "The authority of the broker's certificate (PEM). Default: the system's",
    access.CERT_FILE: "A client certificate (PEM)",
    access.KEY_FILE: "The unencrypted key of that certificate (PEM)",
    "XDG_STATE_HOME": "Replaces `~/.local/state` in the default of `--state`",
    "XDG_CACHE_HOME": "Replaces `~/.cache` as the home of trained LSTM weights",
}

PLACEHOLDERS = {int: "N", float: "X", Path: "PATH", str: "TEXT"}
STATED_DEFAULT = re.compile(r"\s*\[default: (.*)\]")
# Words of a help text that are typed as they stand: flags, variables, URLs, tables and classes.
LITERAL = re.compile(r"`[^`]*`|(--[a-z-]+|ENAAM_\w+|mqtts?://[\w:]+|\[\w+\]|[\w.]+:Class)")


class Parameter(NamedTuple):
    """An argument or an option, as the cells of its row."""

    name: str
    default: str
    meaning: str


def render(root: typer.Typer = app) -> str:
    """The whole page."""
    commands = dict(sorted(_commands(typer.main.get_command(root), "enaam")))
    index = [
        (f"[`{name}`](#{name.replace(' ', '-')})", _description(command).split("\n\n")[0])
        for name, command in commands.items()
    ]
    variables = [(f"`{name}`", meaning) for name, meaning in ENVIRONMENT.items()]
    parts = [OPENING, _table(("Command", "Purpose"), index)]
    parts += [_section(name, command) for name, command in commands.items()]
    parts += ["## Environment\n", _table(("Variable", "Meaning"), variables)]
    return "\n".join(parts)


def _commands(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for word, command in getattr(group, "commands", {}).items():
        yield f"{prefix} {word}", command
        yield from _commands(command, f"{prefix} {word}")


def _section(name: str, command: Any) -> str:
    declared = inspect.signature(inspect.unwrap(command.callback), eval_str=True).parameters
    usage, rows = [name], []
    for each in command.params:
        rows.append(_parameter(each, declared[each.name]))
        if each.param_type_name == "argument":
            word = rows[-1].name.strip("`")
            usage.append(word if each.required else f"[{word}]")
    if any(each.param_type_name == "option" for each in command.params):
        usage.append("[OPTIONS]")
    table = _table(("Argument or option", "Default", "Meaning"), rows)
    return f"## `{name}`\n\n```text\n{' '.join(usage)}\n```\n\n{_description(command)}\n\n{table}"


def _parameter(parsed: Any, declared: inspect.Parameter) -> Parameter:
    """`parsed` is typer's view of the parameter, and `declared` the function's."""
    kind, info = declared.annotation, typer.Option()
    if typing.get_origin(kind) is typing.Annotated:
        kind, info = typing.get_args(kind)[:2]
    while typing.get_args(kind):  # From `list[Path] | None` to `Path`.
        kind = typing.get_args(kind)[0]

    if parsed.param_type_name == "argument":
        name = info.metavar or declared.name.upper()
    else:
        name = ", ".join([*parsed.opts, *parsed.secondary_opts])
        if kind is not bool:
            name += f" {info.metavar or PLACEHOLDERS.get(kind, 'NAME')}"

    text = info.help or ""
    sentences = [_marked_up(STATED_DEFAULT.sub("", text))]
    if issubclass(kind, Enum):
        sentences.append(f"One of {', '.join(f'`{choice.value}`' for choice in kind)}.")
    if info.min is not None:
        sentences.append(f"From {info.min}{'' if info.max is None else f' to {info.max}'}.")
    elif info.max is not None:
        sentences.append(f"Up to {info.max}.")
    if parsed.multiple and "repeated" not in text:
        sentences.append("May be repeated.")
    if info.envvar:
        sentences.append(f"Also set by `{info.envvar}`.")
    return Parameter(f"`{name}`", _default(declared.default, text), " ".join(sentences).strip())


def _default(value: Any, help_text: str) -> str:
    """A default that the command works out when it runs is stated in the help text."""
    if stated := STATED_DEFAULT.search(help_text):
        return stated[1] if " " in stated[1] else f"`{stated[1]}`"
    if value is inspect.Parameter.empty:
        return "required"
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value in (None, "") else f"`{getattr(value, 'value', value)}`"


def _description(command: Any) -> str:
    paragraphs = (inspect.getdoc(inspect.unwrap(command.callback)) or "").split("\n\n")
    return "\n\n".join(_marked_up(" ".join(each.split())) for each in paragraphs)


def _marked_up(text: str) -> str:
    return LITERAL.sub(lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, *rows)]
    head, *body = (f"| {line} |\n" for line in lines)
    return "".join([head, "|---" * len(header) + "|\n", *body])


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
