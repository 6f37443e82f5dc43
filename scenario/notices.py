"""What users are told: the facts, notices and problems of a scenario, and the words for them."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

from enaam.model.errors import InputError

MAX_LISTED_PROBLEMS = 30


@dataclass
class Findings:
    """Problems are collected, so that the user learns of all of them at once."""

    facts: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Record an `InputError` and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))

    def raise_problems(self) -> None:
        problems = list(dict.fromkeys(self.problems))
        if len(problems) == 1:
            raise InputError(problems[0])
        if problems:
            lines = [f"- {problem}" for problem in problems[:MAX_LISTED_PROBLEMS]]
            if len(problems) > len(lines):
                lines.append(f"and {len(problems) - len(lines)} more")
            raise InputError("\n".join([f"{len(problems)} problems:", *lines]))


def without_repeats(say: Callable[[str], None]) -> Callable[[str], None]:
    """Pass each line on to `say` the first time only."""
    return cache(say)


def quote(text: str) -> str:
    """A user's text for a message: short, and with no control character for the terminal."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def count(number: float, noun: str) -> str:
    """`1 site`, `1,200 sites`, `0.25 days`: a fraction keeps three digits."""
    shown = f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
    return f"{shown} {noun}{'' if shown == '1' else 's'}"


def some(names: Iterable[str], most: int = 6) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def suggest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """` Did you mean ...?`, or nothing."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f" Did you mean {quote(close[0])}?" if close else ""
