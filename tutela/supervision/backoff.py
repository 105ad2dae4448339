"""How long to wait before trying again."""

from __future__ import annotations

import dataclasses
import math

from tutela.core.checks import Duration, bad_option, seconds


@dataclasses.dataclass(frozen=True, init=False)
class Backoff:
    """Growing waits, for restarts and retries.

    Args:
        initial: The first wait, in seconds or as a `timedelta`.
        cap: The longest wait.
        factor: What each wait is multiplied by to give the next. It is 1 or more.
        jitter: The largest share of a wait, from 0 to 1, that is taken off at random.

    Raises:
        ConfigurationError: An argument is out of range.
    """

    initial: float
    cap: float
    factor: float
    jitter: float

    def __init__(self, initial: Duration = 0.5, cap: Duration = 30, factor: float = 2, jitter: float = 0) -> None:
        if not isinstance(factor, int | float) or not 1 <= factor < math.inf:
            raise bad_option("factor", "a number, 1 or more", factor)
        if not isinstance(jitter, int | float) or not 0 <= jitter <= 1:
            raise bad_option("jitter", "a number from 0 to 1", jitter)
        vars(self).update(initial=seconds("initial", initial), cap=seconds("cap", cap), factor=factor, jitter=jitter)

    def delay(self, failures: int, chance: float = 0) -> float:
        """Return the wait after a number of failures in a row.

        Args:
            failures: That number, counted from 1.
            chance: A random number from 0 to 1, which picks the jitter.

        Returns:
            The wait in seconds.
        """
        try:
            grown = self.initial * float(self.factor) ** (failures - 1)
        except OverflowError:
            grown = math.inf if self.initial else 0
        return min(grown, self.cap) * (1 - self.jitter * chance)
