"""Conversations: one stored agent for each, which keeps its messages and lets the runs that name it go one at a time.

A run joins the line with a ticket, and waits for a signal that brings the earlier messages. It adds its own once it has
succeeded, and leaves in the commit in which it ends, however it ends. All of these are stored signals, so a crash loses
none. A run that is deleted sends nothing, so those who wait have the conversation check on the first in line.

This module knows nothing of Pydantic AI. An exchange is the text in which one run's messages were encoded.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from tutela.actors.future import Future
from tutela.agents.agent import Agent
from tutela.agents.delegation import REPORT
from tutela.agents.directives import Emit
from tutela.agents.directory import ref_of
from tutela.core.errors import ActorDeadError, NoRouteError, RunEndedError
from tutela.core.signal import Signal
from tutela.durable.registry import Registry
from tutela.durable.transaction import Transaction
from tutela.exec.call import CallScope
from tutela.exec.result import Directive
from tutela.storage.batch import Key
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.runtime.ref import query
from tutela.workflows.status import ENDED, SUCCESS

AGENT = "tutela.conversation"
JOIN, ADD, LEAVE, GONE = (f"{AGENT}.{verb}" for verb in ("join", "add", "leave", "gone"))
_FIRST_CHECK, _LONGEST_CHECK = 2.0, 3600.0
"""The seconds after which a waiting run has the first in line checked. The interval doubles between these bounds."""


def id_of(workflow: str, conversation: str) -> str:
    """Return the id of the agent for one workflow's conversation."""
    return f"{quote(workflow, safe='')}:{conversation}"


class _Rules:
    """The strategy of a conversation. Its state has the `line` of runs, of which the first has the turn."""

    def advance(self, state: dict[str, Any], signal: Signal) -> tuple[dict[str, Any], Sequence[Directive]]:
        before, exchanges, data = state.get("line", []), state.get("exchanges", []), signal.data
        line, directives = before, list[Directive]()
        if signal.type == JOIN:
            line = before if data in before else [*before, data]
        elif signal.type == LEAVE:
            line = [each for each in before if each["ticket"] != data["ticket"]]
        elif signal.type == ADD:
            return {"line": line, "exchanges": [*exchanges, data["exchange"]]}, []
        elif signal.type == GONE:  # This goes behind whatever that run had stored in the inbox.
            return state, [Emit(Signal(LEAVE, data), to="self")]
        else:
            raise NoRouteError(f"a conversation takes no signal {signal.type!r}; start its Orchestrator instead")
        if line and line[:1] != before[:1]:
            directives.append(_GiveTurn(tuple(line[0]["run"]), line[0]["step"], line[0]["ticket"], exchanges))
        if len(line) > 1:
            directives.append(_CheckOn(tuple(line[0]["run"]), line[0]["ticket"]))
        return {"line": line, "exchanges": exchanges}, directives

    def snapshot(self, state: dict[str, Any]) -> dict[str, Any]:
        return {
            "runs": [each["run"][1] for each in state.get("line", ())],
            "exchanges": len(state.get("exchanges", ())),
        }


conversation: Agent[Any] = Agent(AGENT, strategy=_Rules())
"""An instance finds this by its name, so users need not list it in `agents`."""


@dataclasses.dataclass
class _ToConversation(Directive):
    """Sends a signal from a run to a conversation."""

    conversation_id: str
    signal_type: str
    data: dict[str, Any]

    def __tutela_stage__(self, transaction: Transaction, scope: CallScope) -> None:
        signal = Signal(self.signal_type, {**self.data, "run": [*transaction.entity.key]})
        _send(transaction, (AGENT, self.conversation_id), signal)


@dataclasses.dataclass
class _GiveTurn(Directive):
    """Tells a run that it is first in line."""

    run: Key
    step_id: int
    ticket: str
    exchanges: list[str]

    def __tutela_stage__(self, transaction: Transaction, scope: CallScope) -> None:
        report = {"step": self.step_id, "ticket": self.ticket, "exchanges": self.exchanges}
        _send(transaction, self.run, Signal(REPORT, report))


@dataclasses.dataclass
class _CheckOn(Directive):
    """Asks for a run's status, and tells the conversation if that run will never leave by itself."""

    run: Key
    ticket: str

    def __tutela_stage__(self, transaction: Transaction, scope: CallScope) -> None:
        transaction.after_commit(self._ask, transaction.registry, transaction.entity.key)

    def _ask(self, registry: Registry, asker: Key) -> None:
        def answered(status: Future[str]) -> None:
            value, error = status.outcome
            if isinstance(error, RunEndedError) or value in ENDED or value == "idle":
                try:
                    _tell(registry, asker, Signal(GONE, {"ticket": self.ticket}))
                except ActorDeadError:  # The instance is closing, and those who wait will ask again.
                    pass

        query(ref_of(registry.find_or_start_stored(self.run)), "status").add_done_callback(answered)


def _send(transaction: Transaction, key: Key, signal: Signal) -> None:
    if transaction.batch is None:
        transaction.after_commit(_tell, transaction.registry, key, signal)
    else:
        transaction.send(key, signal)


def _tell(registry: Registry, key: Key, signal: Signal) -> None:
    registry.find_or_start_stored(key).cell.enqueue(signal)


def _ticket(run: RunControl, function: StepRun | None) -> str:
    """Return what stands in line for one try of a function's step. A retry has a new ticket."""
    assert function is not None
    return f"{run.nonce}-{function.id}"


class JoinNode(Node):
    """Waits for the run's turn in a conversation, with no thread or worker. Its output is the earlier exchanges.

    The conversation counts as the step's task, as a `Delegate`'s child does. So the run stays `running`, and a caller
    who waits for it is not told that it needs input.
    """

    kind = label = "conversation"
    task_is_child = True

    def __init__(self, conversation_id: str) -> None:
        self._id = conversation_id

    def identity(self) -> object:
        return [JOIN, self._id]

    def enter(self, run: RunControl, step: StepRun) -> None:
        run.set_alarm(step, run.now + _FIRST_CHECK)
        self.resume(run, step)

    def resume(self, run: RunControl, step: StepRun) -> None:
        """Join, which is harmless to repeat. After a restart it also wakes the conversation."""
        run.tasks.add(TaskId(step.id))
        run.commands.append(_ToConversation(self._id, JOIN, {"ticket": _ticket(run, step.parent), "step": step.id}))

    def child_reported(self, run: RunControl, step: StepRun, report: Mapping[str, Any]) -> None:
        if report.get("ticket") == _ticket(run, step.parent):  # An earlier run with this id may have stood in line.
            run.take_result(StepResult(TaskId(step.id), report["exchanges"]))

    def task_returned(self, run: RunControl, step: StepRun, result: StepResult) -> None:
        run.finish(step, SUCCESS, result.value)

    def expire(self, run: RunControl, step: StepRun) -> None:
        run.set_alarm(step, run.now + min(max(run.now - (step.started or 0), _FIRST_CHECK), _LONGEST_CHECK))
        self.resume(run, step)


class AddNode(Node):
    """Adds a run's exchange to its conversation, without storing it in the run again."""

    kind = label = "exchange"

    def __init__(self, conversation_id: str, exchange: str) -> None:
        self._id = conversation_id
        self._exchange = exchange

    def identity(self) -> object:
        return [ADD, self._id]

    def enter(self, run: RunControl, step: StepRun) -> None:
        exchange = run.storable("the messages of a conversation", self._exchange)
        run.commands.append(_ToConversation(self._id, ADD, {"exchange": exchange}))
        run.finish(step, SUCCESS)


def leave(run: RunControl, function: StepRun, conversation_id: str) -> None:
    """Take a function's step out of the line, whether or not its turn had come."""
    run.commands.append(_ToConversation(conversation_id, LEAVE, {"ticket": _ticket(run, function)}))
