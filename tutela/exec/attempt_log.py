"""What the pipeline and the pool ask of the record of a stored task's attempts."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from tutela.actors.future import Future
from tutela.core.errors import TutelaError


class Resumption(NamedTuple):
    """What earlier launches of a stored task mean for an action that is about to be attempted."""

    begun: int
    uncharged: int
    """How many of the attempts that were begun do not count against `retries`."""
    error: TutelaError | None
    """Why the last attempt was lost, or the task's outcome."""
    must_compensate: bool
    """Whether the last attempt was lost with its host, which may not have got as far as `on_error`."""
    is_spent: bool
    """Whether no attempt may follow."""
    wait: float
    """The seconds that are left of a backoff."""


class AttemptLog(Protocol):
    """The stored record of one task's attempts. `durable/attempts.py` implements it."""

    is_counted: bool
    """Whether the expected attempt has been counted."""
    is_exact: bool
    """Whether it must not be counted while it is queued behind another attempt, however quick."""
    is_abandoned: bool
    """Whether the task's owner has ended, which leaves the task to a later launch."""

    def may_start(self) -> bool:
        """Return False while another process may have taken the task over. Its attempts then stay queued."""

    def enter_chain(self) -> None:
        """Note that the task is a chain."""

    def resume(self, name: str, retries: float) -> Resumption | None:
        """Begin an action. Return None if no earlier launch began an attempt."""

    def lost_attempt_compensated(self) -> None:
        """Record that `on_error` need not run again for the attempt that was lost."""

    def expect(self, number: int, is_exact: bool) -> None:
        """Name the attempt that comes next."""

    def count(self) -> Future[None]:
        """Count the expected attempt. It may begin once the future is settled."""

    def withdraw(self) -> None:
        """Take back the count of an attempt that has not begun."""

    def attempt_failed(self) -> None:
        """Note that the expected attempt has been used."""

    def back_off(self, error: TutelaError, wait: float, *, charged: bool) -> None:
        """Record a wait before the next attempt. This raises if the call is to end instead of waiting."""

    def give_up(self, error: TutelaError, *, was_cut_off: bool) -> None:
        """Note that this launch ends with the error of an attempt."""
