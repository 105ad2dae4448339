"""The actor behind an agent.

Everything here runs in that actor's turn. While a turn waits for a worker or the store, the mailbox is paused and no
thread is held; the turn goes on through a notice.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.future import Future
from tutela.actors.messages import DEFERRED_REPLY
from tutela.agents import formats, ownership, receipts, sleeping
from tutela.agents.duties import Duties
from tutela.agents.letters import WITH_SIGNAL, Command, Delegated, Delivery, Query, Sender, Tick, Ticketed
from tutela.agents.plan import Plan
from tutela.agents.record import ASLEEP, Record
from tutela.agents.ref import AgentRef
from tutela.agents.turn import Turn
from tutela.core import tracing
from tutela.core.clock import Alarm
from tutela.core.errors import StorageError, TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.values import detached
from tutela.exec.call import TOP, Call, Effect, Effects
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.exec.traced import traced
from tutela.schedules.specs import DYNAMIC
from tutela.storage.batch import StateRow, StoredEntity

RETRY_STORE_AFTER = 1.0


class TurnCall(Call):
    __slots__ = ("host", "letter", "reply", "stopping", "claimed")

    host: AgentHost
    letter: Any
    reply: Future[Any] | None
    stopping: bool
    claimed: StoredEntity | None
    """What the store held when this turn took the agent over."""

    def wake(self) -> None:
        self.host.cell.notify(self.advance)

    def _begin(self, effect: Effect) -> bool:
        cell = self.host.cell
        self.register()
        if cell.actor is self.host:
            cell.receiver = None
        return super()._begin(effect) if cell.system_queue else self._begin_here_if_quick(effect)

    def _conclude(self, value: object, error: BaseException | None) -> None:
        self.host.end_turn(self, value, error)
        if self._registered:
            super()._conclude(None, None)


def as_dead_letter(cell: Cell, message: Any) -> object:
    """The runtime's own letters may hold ambient values, so only the signal in one is shown."""
    signal = message.signal if type(message) in WITH_SIGNAL else message
    if isinstance(signal, Signal):
        return signal
    if isinstance(message, Command | Query):
        return f"a request of the runtime ({message.name.lower()})"
    return f"a request of the runtime ({type(message).__name__.lower()})"


class AgentHost(Actor):
    __tutela_traits__ = ActorTraits(kind="agent", ref_class=AgentRef, as_dead_letter=as_dead_letter)

    def __init__(self, record: Record) -> None:
        self.record = record
        self.cell: Cell = self.actor_ref._cell
        self.duties = Duties(self.cell, record)
        self.turn: Call | None = None
        self.active_at = 0.0
        self.idle_alarm: Alarm | None = None

    def on_start(self) -> None:
        record = self.record
        if record.store is None and not record.resumed:
            record.state, record.resumed = self.first_state(), True
        if record.resumed:  # else the first thaw starts what the store has
            jobs = record.jobs
            dynamic = [job.spec for job in jobs.values() if job.scope == DYNAMIC]
            self.duties.start_jobs(dynamic, lambda *key: jobs[key].last if key in jobs else None)
            for name, (due, signal) in list(record.timers.items()):
                self.duties.arm_durable(name, due, signal)

    def on_receive(self, message: Any) -> object:
        cell = self.cell
        signal = message.signal if type(message) in WITH_SIGNAL else message
        is_signal = isinstance(signal, Signal)
        trace = signal.extensions.get("traceparent") if is_signal and signal.extensions else None
        scope = TOP if trace is None else TOP.within(trace, signal.extensions.get("tracestate"))
        call = self.turn = TurnCall(cell.runtime.service(Engine), scope, cell, signal.type if is_signal else "turn")
        call.host, call.letter, call.reply, call.stopping = self, message, cell.answering, False
        call.effects = self.take_signal(call, signal) if is_signal else self.obey(call, message)
        if is_signal and tracing.active():
            name = self.record.agent.name
            call.effects = traced(
                call, call.effects, f"turn {name}", agent=name, agent_id=self.record.id, signal=signal.type
            )
        self.record.directory.turns += is_signal
        if self.record.store is not None:
            call.claimed, call.effects = None, ownership.serve(self, call, call.effects)
        call.advance()
        return DEFERRED_REPLY

    # What a workflow's run does differently.

    def first_state(self) -> Any:
        given, self.record.first_state = self.record.first_state, None
        return self.record.agent._shape.first() if given is None else given

    def read_state(self, stored: StoredEntity) -> Any:
        return self.first_state() if stored.row is None else formats.read_state(self.record, stored.row)

    def thawed(self, call: TurnCall) -> None:
        pass

    def let_go(self) -> None:
        """Another process may own the agent now. Nothing runs under it any more."""

    def is_busy(self) -> bool:
        """It has work that the store does not hold, or that a move would cut off."""
        return sum(task is not self.turn for task in list(self.cell.tasks or ())) > len(self.record.timers)

    def suits_this_process(self) -> Effects[Any]:
        """True draws it here from a process that says False. None leaves it where it is."""
        yield from ()
        return self.record.directory.belongs_here(self.record.key)

    def obey_from_afar(self, call: TurnCall, command: object) -> Effects[Any]:
        """For a letter that cannot be passed on to the process that owns the agent."""
        yield from ()

    def write_answer(self, state: Any) -> Any:
        return list(formats.write_state(self.record, state)[:2])

    def read_answer(self, answer: Any) -> Any:
        return formats.read_state(self.record, StateRow(*answer))

    def obey(self, call: TurnCall, command: Any) -> Effects[Any]:
        if command is Command.THAW:
            yield from sleeping.thaw(self, call)
        elif type(command) is Query:
            yield from sleeping.thaw(self, call)
            return [formats.write_job_info(job.info()) for job in self.record.jobs.values()]
        elif command is Command.DELETE:
            plan = Plan(self.duties, call)
            with contextlib.suppress(StorageError):  # to find its children; an unreadable record can go too
                yield from sleeping.thaw(self, call)
            plan.erase()
            yield from plan.commit()
            call.stopping = True
        elif command is not Command.LET_GO:
            return sleeping.hibernate(self, only_if_idle=command is Command.HIBERNATE_IF_IDLE)
        return None

    def take_signal(self, call: TurnCall, signal: Signal) -> Effects[Any]:
        record, letter = self.record, call.letter
        agent, store = record.agent, record.store
        if store is not None:
            yield from sleeping.thaw(self, call)
        seen = self.repeat_key(call, signal) if agent._dedupe else ""
        if seen in record.seen or (type(letter) is not Signal and self.is_stale(letter)):
            return record.state
        turn = Turn(call, agent, record.id, record.state, signal)
        if type(letter) is Delegated:
            turn.ambient, turn.key = letter.ambient, letter.key
        try:
            yield from turn.take(signal)
            if call.cancelled is not None:
                raise call.cancellation()
            if store is None and not turn.directives and not seen:
                record.state = turn.state
                return turn.state
            plan = self.plan_for(call, turn.state)
            for directive in turn.directives:
                plan.add(directive)
            if seen:
                self.remember(plan, seen)
            if plan.change is not None:
                plan.change.state_rows[record.key] = formats.write_state(record, turn.state, "stopped" * plan.stopping)
        except TutelaError as error:
            if letter is not signal and call.cancelled is None:  # it has had its turn, and must not come again
                yield from self.plan_for(call, error=error).commit()
            raise
        yield from plan.commit()
        record.state, call.stopping = turn.state, plan.stopping
        yield from plan.carry_out()
        return turn.state

    def repeat_key(self, call: TurnCall, signal: Signal) -> str:
        """What `dedupe` knows an outside sender's signal by. Empty if it does not apply."""
        from_outside = call.letter is signal or _sender_of(call.letter) is not None
        return formats.seen_name(signal) if self.record.agent._dedupe and from_outside else ""

    def is_stale(self, letter: object) -> bool:
        """A letter that was still queued when its job was cancelled, or when another process took the agent.

        Or a signal that a cluster's client has sent again.
        """
        record = self.record
        if record.store is not None and (ticket := receipts.ticket_of(letter)) is not None:
            return receipts.is_repeat(record, ticket)
        if type(letter) is Tick:
            return letter.term != record.term or (letter.job.scope, letter.job.spec.job_id) not in record.jobs
        stands_for_duty = type(letter) is Delivery and letter.part[0] != formats.INBOX and record.store is not None
        return stands_for_duty and letter.part not in record.parts  # type: ignore[attr-defined]

    def plan_for(self, call: TurnCall, value: object = None, error: TutelaError | None = None) -> Plan:
        """A plan that starts by settling the stored part that this turn's signal stands for, with this outcome."""
        plan, letter = Plan(self.duties, call), call.letter
        if error is None and (ticket := receipts.ticket_of(letter)) is not None:
            receipts.issue(plan, self.record, ticket)
        if plan.change is not None and type(letter) is Delivery:
            plan.remove(*letter.part)
            plan.change.on_commit.append(lambda: self.record.inbox.pop(letter.part[1], None))
            if (sender := letter.sender) is not None:
                answer = self.write_answer(value) if sender.asked and error is None else None
                plan.change.mail = (formats.answer(sender.fence, letter.part[1], answer, error),)
        elif type(letter) is Tick and (planned := letter.signal.time) is not None:
            plan.put(formats.MARK, formats.mark_name(letter.job.scope, letter.job.spec.job_id), planned.timestamp)
        return plan

    def end_turn(self, call: TurnCall, value: object, error: BaseException | None) -> None:
        cell, reply = self.cell, call.reply
        self.turn = None
        if cell.actor is self:
            cell.receiver, cell.answering = self, None
            if self.record.store is not None and self.record.state is not ASLEEP:
                sleeping.note_activity(self, restart_count=call.letter is not Command.HIBERNATE_IF_IDLE)
        if error is not None:
            self._fail(call, as_error(f"a turn of {self.record}", error))
        elif call.stopping:
            answer = detached(value)
            self._stop_then(lambda _: reply is not None and reply.try_set(answer))
        elif reply is not None:
            reply.try_set(detached(value))

    def remember(self, plan: Plan, name: str) -> None:
        seen = self.record.seen
        plan.put(formats.SEEN, name, formats.ordered_name)
        plan.then(seen.setdefault, name)
        for oldest, _ in zip(seen, range(len(seen) + 1 - self.record.agent._dedupe), strict=False):
            plan.remove(formats.SEEN, oldest)
            plan.then(seen.pop, oldest)

    def _fail(self, call: TurnCall, error: TutelaError) -> None:
        record, letter, runtime = self.record, call.letter, self.cell.runtime
        signal = letter.signal if type(letter) in WITH_SIGNAL else letter
        if isinstance(signal, Signal):
            failed = {"agent": record.agent.name, "id": record.id, "signal": signal.type, "error": error.to_dict()}
            runtime.bus.report("tutela.agent.failed", **failed)
        if call.reply is not None:
            call.reply.try_set(None, error)
            if type(letter) is Ticketed and not letter.ticket.asked and not ownership.is_void(record, letter):
                self._react(error, letter)
        elif (sender := _sender_of(letter)) is not None and sender.asked and letter.part[1] not in record.inbox:
            pass  # its sender has the error
        elif isinstance(error, StorageError) and not isinstance(letter, Signal | Tick | Delegated):
            self._try_again_later(letter, error)
        elif isinstance(signal, Signal):
            self._react(error, signal)
        elif not runtime.closing:
            log.error("%s could not go on: %s", record, error.message)

    def _try_again_later(self, letter: Any, error: StorageError) -> None:
        """What the store holds is not lost with a turn that the store failed."""
        cell, store = self.cell, self.record.store
        if self.record.erased:
            return
        self.record.directory.complain(f"{self.record} cannot go on: {error.message}")
        if store is None or store.lost is not None or ownership.is_lasting(error):
            return
        if ownership.is_from_inbox(letter):
            self.record.postponed = [letter]
            cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, lambda: cell.notify(self._take_up_postponed))
        else:
            cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, lambda: not cell.is_dead and cell.enqueue(letter))  # type: ignore[func-returns-value]

    def _take_up_postponed(self) -> None:
        letters, self.record.postponed = self.record.postponed, None
        if letters and not self.cell.is_dead:
            self.cell.mailbox.extendleft(reversed(letters))

    def _react(self, error: TutelaError, signal: Signal) -> None:
        trace = f"\n{error.details['traceback']}" if "traceback" in error.details else ""
        log.error("%s failed on signal %r: %s%s", self.record, signal.type, error.message, trace)
        reaction: object = self.record.agent._on_error
        if callable(reaction):
            try:
                reaction = reaction(error, signal)
            except Exception:
                log.exception("the on_error function of %s failed", self.record)
        if reaction == "restart" and self.cell.actor is self:
            lifecycle.crash(self.cell, self.cell.generation, error)
        elif reaction == "stop":
            self._stop_then(lambda _: None)

    def _stop_then(self, then: Callable[[object], object]) -> None:
        stopped: Future[bool] = Future()
        stopped.add_done_callback(then)
        if self.cell.actor is self:
            lifecycle.stop(self.cell, "normal", stopped)
        else:
            stopped.try_set(False)


def _sender_of(letter: object) -> Sender | None:
    return letter.sender if type(letter) is Delivery else None
