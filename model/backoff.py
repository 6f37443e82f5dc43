"""How long to wait before the next try. Every retry with a growing delay uses this."""

from random import Random


class Backoff:
    """Delays in seconds that double from `first_s` to `longest_s` while tries keep failing.

    Each is shortened by up to half at random, so that many clients do not all return at once. A
    try that lasted over `steady_s` starts the series again.
    """

    def __init__(
        self,
        first_s: float,
        longest_s: float,
        steady_s: float | None = None,
        random: Random | None = None,
    ) -> None:
        self._first_s = self._next_s = min(first_s, longest_s)
        self._longest_s = longest_s
        self._steady_s = 5 * longest_s if steady_s is None else steady_s
        self._random = random or Random()

    def after(self, lasted_s: float = 0.0) -> float:
        """The delay after a try that failed once it had lasted this long."""
        if lasted_s > self._steady_s:
            self._next_s = self._first_s
        delay_s, self._next_s = self._next_s, min(2 * self._next_s, self._longest_s)
        return delay_s * self._random.uniform(0.5, 1.0)
