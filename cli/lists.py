"""Options that take several values in a row, as a shell's pattern gives them."""

from collections.abc import Callable, Collection
from typing import Any

from typer.core import TyperCommand


def with_lists(options: Collection[str], belongs: Callable[[str, str], bool]) -> type[TyperCommand]:
    """A command that reads `--site a b` as `--site a --site b`, for each of `options`.

    `belongs(word, value_before)` is false for a word that is the command's own argument.
    """

    class Lists(TyperCommand):
        """A command that repeats the option before each further value, then parses as usual."""

        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            words: list[str] = []
            for word in args:
                listing = len(words) > 1 and words[-2] in options
                if listing and not word.startswith("-") and belongs(word, words[-1]):
                    words.append(words[-2])
                words.append(word)
            return super().parse_args(ctx, words)

    return Lists
