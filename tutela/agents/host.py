"""The actor behind an agent.

Everything here runs in that actor's turn. While a turn waits for a worker, the mailbox is paused and no thread is
held; the turn goes on through a notice.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.actors.messages import LATER
from tutela.agents import effects
from tutela.agents.directives import Stop
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.agents.turn import Turn
from tutela.core.errors import TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.values import detached
from tutela.exec.call import TOP, Call, Effect, Steps
from tutela.exec.failures import as_error

_PATIENCE_IN_PLACE = 0.001


class _TurnCall(Call):
    __slots__ = ("host", "signal", "reply")

    host: AgentHost
    signal: Signal
    reply: Future[Any] | None

    def wake(self) -> None:
        self.host.cell.notify(self.advance)

    def _begin(self, effect: Effect) -> bool:
        cell = self.host.cell
        self.enrol()
        cell.receiver = None
        # With nothing else for this thread to do, waiting a moment for a quick action saves two hand-overs.
        if effect.is_quick() and not cell.dispatcher.ready and not cell.notices:
            if effect.begin_in_place(self, _PATIENCE_IN_PLACE):
                return True
        else:
            effect.begin(self)
        self._pass_on_cancel()
        return False

    def _conclude(self, value: object, error: BaseException | None) -> None:
        self.host.end_turn(self, bool(value), error)
        if self._enrolled:
            super()._conclude(None, None)


class AgentHost(Actor):
    _kind = "agent"
    _ref_class = AgentRef

    def __init__(self, record: Record) -> None:
        self.record = record
        self.cell: Cell = self.actor_ref._cell
        self.turn: Call | None = None

    def on_receive(self, message: Signal) -> object:
        cell, trace = self.cell, message.extensions.get("traceparent")
        frame = TOP if trace is None else TOP._replace(traceparent=trace)
        call = self.turn = _TurnCall(cell.runtime.engine, frame, cell, message.type)
        call.host, call.signal, call.reply = self, message, cell.answering
        call.steps = self._take_turn(call, message)
        call.advance()
        return LATER

    def _take_turn(self, call: Call, signal: Signal) -> Steps:
        """True if the agent is to stop."""
        record = self.record
        agent = record.agent
        if agent._dedupe and (signal.source, signal.id) in record.seen:
            return False
        turn = Turn(call, agent, record.id, record.state, signal)
        yield from turn.take(signal)
        if call.cancelled is not None:
            raise call.cancellation()
        if turn.directives:
            effects.check(record, turn.directives)
        record.state = turn.state
        if agent._dedupe:
            record.remember(signal)
        if not turn.directives:
            return False
        yield from effects.carry_out(self, call, turn.directives)
        return any(type(directive) is Stop for directive in turn.directives)

    def end_turn(self, call: _TurnCall, stopping: bool, error: BaseException | None) -> None:
        cell, reply = self.cell, call.reply
        self.turn = None
        if cell.actor is self:
            cell.receiver, cell.answering = self, None
        if error is None:
            state = None if reply is None else detached(self.record.state)
            if stopping:
                self._stop_then(lambda _: reply is not None and reply._settle(state))
            elif reply is not None:
                reply._settle(state)
            return
        failure = as_error(f"a turn of {self.record}", error)
        cell.runtime.bus.report(
            "tutela.agent.failed",
            agent=self.record.agent.name,
            id=self.record.id,
            signal=call.signal.type,
            error=failure.to_dict(),
        )
        if reply is not None:
            reply._settle(None, failure)
        else:
            self._react(failure, call.signal)

    def _react(self, error: TutelaError, signal: Signal) -> None:
        trace = error.details.get("traceback")
        log.error(
            "%s failed on signal %r: %s%s", self.record, signal.type, error.message, f"\n{trace}" if trace else ""
        )
        reaction: object = self.record.agent._on_error
        if callable(reaction):
            try:
                reaction = reaction(error, signal)
            except Exception:
                log.exception("the on_error function of %s failed", self.record)
        if reaction == "restart" and self.cell.actor is self:
            lifecycle.crash(self.cell, self.cell.life, error)
        elif reaction == "stop":
            self._stop_then(lambda _: None)

    def _stop_then(self, then: Callable[[object], object]) -> None:
        stopped: Future[bool] = Future()
        stopped.add_done_callback(then)
        if self.cell.actor is self:
            lifecycle.stop(self.cell, "normal", stopped)
        else:
            stopped._settle(False)
