"""What loading a scenario tells the user, and helpers that word those messages."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

from enaam.model.errors import InputError

MAX_LISTED_PROBLEMS = 30


@dataclass
class Findings:
    """The messages collected while loading, so that the user sees every problem at once.

    `facts` say how the input was understood, `notices` what was assumed or looks wrong, and
    `problems` why the scenario cannot be used.
    """

    facts: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Record an `InputError` of the block as a problem, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))

    def raise_problems(self) -> None:
        """Raise one `InputError` that lists the distinct problems, if there are any."""
        problems = list(dict.fromkeys(self.problems))
        if len(problems) == 1:
            raise InputError(problems[0])
        if problems:
            lines = [f"- {problem}" for problem in problems[:MAX_LISTED_PROBLEMS]]
            if len(problems) > len(lines):
                lines.append(f"and {len(problems) - len(lines)} more")
            raise InputError("\n".join([f"{len(problems)} problems:", *lines]))


def without_repeats(say: Callable[[str], None]) -> Callable[[str], None]:
    """A function that passes each distinct line on to `say` only once."""
    return cache(say)


def quote(text: str) -> str:
    """A user's text quoted for a message: cut to 60 characters, with control characters escaped."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def count(number: float, noun: str) -> str:
    """A number with its noun, as in `1 site`, `1,200 sites` or `0.25 days`."""
    shown = f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
    return f"{shown} {noun}{'' if shown == '1' else 's'}"


def some(names: Iterable[str], most: int = 6) -> str:
    """The first `most` names, quoted, and how many more there are."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def suggest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """` Did you mean ...?` with the choice closest to `word`, or "" if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f" Did you mean {quote(close[0])}?" if close else ""


def share_text(value: float) -> str:
    """A share as a percentage. It is never rounded up to 100%, which would hide a loss."""
    return f"{min(value, 0.9999) if value < 1 else value:.2%}"
