"""What a case is made of. Code is named as `module:function`, so that a process imports only what it measures."""

from __future__ import annotations

from dataclasses import dataclass

TUTELA = "Tutela"
POSTGRESQL = "PostgreSQL"


@dataclass(frozen=True)
class Contender:
    name: str
    library: str
    """A context manager. What it yields is the measuring function's second argument."""
    packages: tuple[str, ...] = ()
    """The distributions it needs, or `POSTGRESQL` for the server. Without one of them it is skipped."""
    share: float = 1
    """Of the case's size, for one that would take too long over all of it."""
    measure: str | None = None
    """In place of the case's."""
    peer: bool = True
    """False for a yardstick, such as a floor, which Tutela is not in a race with."""
    rounds: int | None = None
    """In place of the case's, for one that takes long to start."""


@dataclass(frozen=True)
class Target:
    """A bound on Tutela's figure or, with `against`, on its ratio to the best of those contenders."""

    figure: str
    needed: float
    goal: float | None = None
    against: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    measure: str
    size: int
    contenders: tuple[Contender, ...]
    targets: tuple[Target, ...] = ()
    rounds: int = 3
    only_if_named: bool = False
    """For a slow case that few need, to keep a whole run short."""

    def size_for(self, contender: Contender, *, quick: bool) -> int:
        return max(2, round(self.size * contender.share / (10 if quick else 1)))
