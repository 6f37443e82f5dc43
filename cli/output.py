"""Plain text that several commands print."""

from collections.abc import Sequence

import typer


def say(line: str) -> None:
    """Print a notice or a line of progress to standard error, apart from the results."""
    typer.echo(line, err=True)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table with names on the left, and numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]
