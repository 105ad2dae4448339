"""The definition of a benchmark case.

Code is named as `module:function`, so that a process imports only what it measures.
"""

from __future__ import annotations

from dataclasses import dataclass

TUTELA = "Tutela"
POSTGRESQL = "PostgreSQL"


@dataclass(frozen=True)
class Contender:
    """One library, in one configuration, that takes part in a case."""

    name: str
    library: str
    """The context manager that sets it up. What it yields is the measuring function's second argument."""
    packages: tuple[str, ...] = ()
    """The distributions that it needs, or `POSTGRESQL` for the server. It is skipped if one is missing."""
    share: float = 1
    """The fraction of the case's size that it runs. This is below 1 if the whole would take too long."""
    measure: str | None = None
    """A measuring function that replaces the case's."""
    peer: bool = True
    """False for a reference figure, such as a floor, that Tutela does not compete with."""
    rounds: int | None = None
    """A number of rounds that replaces the case's, for a contender that is slow to start."""


@dataclass(frozen=True)
class Target:
    """A bound on Tutela's figure or, with `against`, on its ratio to the best of those contenders."""

    figure: str
    needed: float
    goal: float | None = None
    against: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    """One measurement, with the contenders that take part and the targets that Tutela must meet."""

    name: str
    title: str
    measure: str
    size: int
    contenders: tuple[Contender, ...]
    targets: tuple[Target, ...] = ()
    rounds: int = 3
    only_if_named: bool = False
    """Whether the case runs only when it is asked for by name. Leaving out slow cases keeps a whole run short."""

    def size_for(self, contender: Contender, *, quick: bool) -> int:
        return max(2, round(self.size * contender.share / (10 if quick else 1)))
