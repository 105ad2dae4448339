"""A delegate: a stored child agent that does one step of its parent's run, over as many turns as it needs.

The child tells the run what it has done with signals of the type `REPORT`, which name the step by the child's tag.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from tutela.agents.agent import Agent
from tutela.core.errors import TutelaError
from tutela.core.signal import Signal
from tutela.durable.entity import Entity
from tutela.durable.messages import Delegation, InternalSignal, WrappedSignal
from tutela.durable.transaction import Transaction
from tutela.exec.attempt_log import AttemptLog
from tutela.exec.result import Directive

REPORT = "run.delegate"
_TAG_PREFIX = "tutela.step."


@dataclasses.dataclass
class StartDelegate(Directive):
    """Starts a step's child, and sends it its first signal."""

    agent: Agent[Any] | str
    step_id: int
    signal: Signal
    delegation: Delegation


class DelegatedSignal(WrappedSignal):
    """A workflow's step, as a signal for a child agent that is kept in memory."""

    __slots__ = ("_delegation", "log")

    def __init__(self, signal: Signal, delegation: Delegation, log: AttemptLog | None = None) -> None:
        """`log` is the step's record of attempts, if those of the child's first action are to be the step's."""
        self.signal = signal
        self._delegation = delegation
        self.log = log

    def delegation(self) -> Delegation:
        return self._delegation


def tag_of(step_id: int) -> str:
    """Return the tag of a step's child."""
    return f"{_TAG_PREFIX}{step_id}"


def step_of(tag: str) -> int | None:
    """Return the id of the step that a child with this tag does, or None for an ordinary child."""
    number = tag.removeprefix(_TAG_PREFIX)
    return int(number) if number != tag and number.isascii() and number.isdigit() else None


def emitted(tag: str, signal: Signal) -> Signal:
    """Return the report that a delegate has emitted a signal to its parent."""
    return signal.replace(type=REPORT, data={"step": step_of(tag), "emitted": signal.type, "data": signal.data})


def finished(tag: str, output: object) -> Signal:
    """Return the report that a delegate has done all that it was given."""
    return Signal(REPORT, {"step": step_of(tag), "data": output})


def failed(tag: str, error: TutelaError) -> Signal:
    """Return the report that a delegate cannot answer. The run ignores one that comes after the answer."""
    return Signal(REPORT, {"step": step_of(tag), "error": error.to_dict()})


def report_failures(child: Entity, parent: Entity) -> None:
    """Make every failure of a delegate that no asker hears of fail its step, which would otherwise wait for ever."""
    child.on_failure = functools.partial(report_failure, parent, child.tag)


def report_failure(parent: Entity, tag: str, error: TutelaError, transaction: Transaction | None) -> None:
    """Tell the run that its delegate has failed: with a transaction's commit, or else at once."""
    if transaction is not None and transaction.batch is not None:
        transaction.send(parent.key, failed(tag, error))
    elif not parent.cell.is_dead:
        parent.cell.enqueue(InternalSignal(failed(tag, error)))
