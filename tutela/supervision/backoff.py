"""How long to wait before trying again."""

from __future__ import annotations

import dataclasses
import math

from tutela.core.checks import Duration, bad_option, seconds


@dataclasses.dataclass(frozen=True, init=False)
class Backoff:
    """Waits of `initial`, times `factor` each time, up to `cap`. `jitter` takes up to that share off, at random."""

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
        """The wait after that many failures in a row, from 1. `chance` is a random number from 0 to 1."""
        try:
            grown = self.initial * float(self.factor) ** (failures - 1)
        except OverflowError:
            grown = math.inf if self.initial else 0
        return min(grown, self.cap) * (1 - self.jitter * chance)
