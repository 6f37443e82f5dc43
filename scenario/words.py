"""Small helpers for what is said to users."""

import difflib
from collections.abc import Callable, Iterable
from functools import cache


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
