"""What loading understood, assumed and could not accept."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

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
