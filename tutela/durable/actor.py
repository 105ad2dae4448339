"""The one actor class behind every entity. It takes each message as a turn, and leaves the meaning to a behavior.

Everything here runs in that actor's turn, unless a method says otherwise.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.future import Future
from tutela.actors.messages import DEFERRED_REPLY
from tutela.core import tracing
from tutela.core.errors import StorageError, TutelaError, WorkerCrashedError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.values import detached
from tutela.durable import client_dedupe
from tutela.durable.activation import Activation
from tutela.durable.behavior import Behavior
from tutela.durable.entity import Entity
from tutela.durable.forwarding import Forwarder
from tutela.durable.messages import (
    BehaviorRequest,
    Command,
    Message,
    Query,
    SequencedSignal,
    StoredSignal,
    WrappedSignal,
    from_inbox,
    signal_of,
)
from tutela.durable.registry import Registry
from tutela.durable.routing import OwnershipRouter, is_transient
from tutela.durable.transaction import RETRY_STORE_AFTER, Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import TOP, Effects
from tutela.exec.failures import as_error
from tutela.exec.traced import traced


@dataclasses.dataclass(frozen=True)
class DurableCore:
    """What all the durable actors of one instance share."""

    registry: Registry
    forwarder: Forwarder | None
    """None for an instance with no storage."""
    idle_timeout: float


def _as_dead_letter(cell: Cell, message: object) -> object:
    """Show only the signal of a message, because the runtime's own messages may hold ambient values."""
    if (signal := signal_of(message)) is not None:
        behavior: Behavior = cell.spec.kwargs["behavior"]  # The actor itself may have ended.
        return behavior.as_dead_letter(signal)
    name = message.name if isinstance(message, Command | Query) else type(message).__name__
    return f"a request of the runtime ({name.lower()})"


class DurableActor(Actor):
    __tutela_traits__ = ActorTraits(kind="agent", as_dead_letter=_as_dead_letter)

    def __init__(self, core: DurableCore, entity: Entity, *, behavior: Behavior) -> None:
        self.entity = entity
        self.behavior = behavior
        self.registry = core.registry
        self.turn: Turn | None = None
        """The turn that is under way."""
        self._engine = core.registry.engine
        self._cell = entity.cell = self.actor_ref._cell
        self._router: OwnershipRouter | None = None
        self._activation: Activation | None = None
        if entity.store is not None and core.forwarder is not None:
            self._router = OwnershipRouter(core.registry, core.forwarder, entity.store, entity, behavior)
            self._activation = Activation(self, behavior, entity.store, core.idle_timeout)
        if not self._cell.generation:
            self._cell.ref = behavior.make_ref(self._cell)

    @property
    def is_current(self) -> bool:
        """False once this incarnation has ended. Any thread may ask."""
        return self._cell.actor is self

    def on_start(self) -> None:
        entity = self.entity
        entity.stopping = False
        self.behavior.on_start()
        if self._cell.generation and entity.on_failure is not None:
            entity.on_failure(WorkerCrashedError(f"{entity} crashed"), None)
        if entity.store is None and not entity.recovered:
            entity.state = self.behavior.initial_state()
            entity.initial_state, entity.recovered = None, True
        if entity.recovered:  # Otherwise the first load starts what the store has.
            self.behavior.background.restart()

    def on_receive(self, message: Message) -> object:
        cell, router = self._cell, self._router
        if type(message) is Signal:  # The usual message is tested first.
            signal: Signal | None = message
        elif router is None and isinstance(message, BehaviorRequest) and self.behavior.handle_at_once(message):
            return None
        else:
            signal = signal_of(message)
        if signal is None:
            turn = Turn(self._engine, TOP, cell, "turn")
            effects = self._handle_request(turn, message)
        else:
            trace = signal.extensions.get("traceparent") if signal.extensions else None
            scope = TOP if trace is None else TOP.within(trace, signal.extensions.get("tracestate"))
            turn = Turn(self._engine, scope, cell, signal.type)
            effects = self.behavior.handle_signal(turn, signal)
            if tracing.active():
                name, entity_id = self.entity.key
                effects = traced(turn, effects, f"turn {name}", agent=name, agent_id=entity_id, signal=signal.type)
            self.registry.turns += 1
        turn.actor, turn.message, turn.reply, turn.stopping, turn.claimed = self, message, cell.answering, False, None
        turn.effects = effects if router is None else router.route(turn, effects)
        self.turn = turn
        turn.advance()
        return DEFERRED_REPLY

    def pause(self) -> None:
        """Take no more messages until the turn ends."""
        self._cell.pause(self)

    def load(self, turn: Turn) -> Effects[None]:
        """Bring the entity's state into memory, if it is not there. Raises StorageError if that fails."""
        if self._activation is not None:
            return self._activation.load(turn)
        return self.behavior.on_load(turn)

    def end_turn(self, turn: Turn, value: object, error: BaseException | None) -> None:
        """Answer the turn's message, and go on to the next."""
        cell, reply = self._cell, turn.reply
        self.turn, self.entity.is_behind = None, False
        if cell.actor is self:
            cell.resume(self)
            cell.answering = None
            if self._activation is not None:
                self._activation.turn_ended(turn)
        failure = None if error is None else as_error(f"a turn of {self.entity}", error)
        if isinstance(turn.message, WrappedSignal):
            turn.message.on_turn_end(failure)
        if failure is not None:
            self._fail(turn, failure)
        elif turn.stopping:
            answer = detached(value)
            self._stop_then(lambda _: reply is not None and reply.try_set(answer))
        elif reply is not None:
            reply.try_set(detached(value))

    def _handle_request(self, turn: Turn, request: Message) -> Effects[object]:
        if request is Command.LOAD:
            yield from self.load(turn)
        elif request is Command.DELETE:
            with contextlib.suppress(TutelaError):  # Loading finds the children. An unreadable record can go too.
                yield from self.load(turn)
            transaction = Transaction(self.registry, self.entity)
            transaction.erase()
            yield from transaction.commit()
            turn.stopping = True
        elif request is Command.HIBERNATE or request is Command.HIBERNATE_IF_IDLE:
            only_if_idle = request is Command.HIBERNATE_IF_IDLE
            return self._activation is not None and self._activation.hibernate(only_if_idle=only_if_idle)
        elif isinstance(request, Query | BehaviorRequest):
            return (yield from self.behavior.handle_request(turn, request))
        return None  # The router has already done all that the other requests ask for.

    def _fail(self, turn: Turn, error: TutelaError) -> None:
        """Report a failed turn to whoever waits for it. If nobody does, retry it or apply the entity's `on_error`."""
        entity, message, runtime = self.entity, turn.message, self._cell.runtime
        signal = signal_of(message)
        if signal is not None:
            name, entity_id = entity.key
            about = {"agent": name, "id": entity_id, "signal": signal.type, "error": error.to_dict()}
            runtime.bus.report("tutela.agent.failed", **about)
        if turn.reply is not None:
            turn.reply.try_set(None, error)
            # A cluster's client has a reply even for a `tell`, but nobody reads the error in it.
            was_told = type(message) is SequencedSignal and not message.sequence.asked
            if was_told and signal is not None and not client_dedupe.is_superseded(entity, message):
                self._apply_on_error(error, signal)
        elif self._was_error_mailed(message):
            pass
        elif isinstance(error, StorageError) and _outlives_store_failure(message):
            if not entity.erased:
                self.registry.log_failure(f"{entity} cannot go on: {error.message}")
                if entity.store is not None and entity.store.lost is None and is_transient(error):
                    self.retry_later(message)
        elif signal is not None:
            if entity.on_failure is not None and turn.cancelled is None:
                entity.on_failure(error, None)
            self._apply_on_error(error, signal)
        elif not runtime.closing:
            log.error("%s could not go on: %s", entity, error.message)

    def _was_error_mailed(self, message: Message) -> bool:
        """Return True if another process asked, and a commit has acknowledged its signal and mailed it the error."""
        if type(message) is not StoredSignal or message.sender is None:
            return False
        return message.sender.asked and message.name not in self.entity.inbox

    def retry_later(self, message: Message) -> None:
        """Give a message another turn in a while. Later rows of the inbox wait behind one that is from there."""
        entity, cell = self.entity, self._cell

        def enqueue_again() -> None:
            if not cell.is_dead:
                cell.enqueue(message)

        def requeue_postponed() -> None:
            if (postponed := entity.inbox.take_postponed()) and not cell.is_dead:
                cell.push_front(postponed)

        if (stored_signal := from_inbox(message)) is None:
            cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, enqueue_again)
        else:
            entity.inbox.postpone(stored_signal)
            cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, lambda: cell.notify(requeue_postponed))

    def _apply_on_error(self, error: TutelaError, signal: Signal) -> None:
        trace = f"\n{error.details['traceback']}" if "traceback" in error.details else ""
        log.error("%s failed on signal %r: %s%s", self.entity, signal.type, error.message, trace)
        reaction: object = self.entity.definition.on_error
        if callable(reaction):
            try:
                reaction = reaction(error, signal)
            except Exception:
                log.exception("the on_error function of %s failed", self.entity)
        if reaction == "restart" and self.is_current:
            lifecycle.crash(self._cell, self._cell.generation, error)
        elif reaction == "stop":
            self._stop_then(lambda _: None)

    def _stop_then(self, then: Callable[[object], object]) -> None:
        stopped: Future[bool] = Future()
        stopped.add_done_callback(then)
        if self.is_current:
            lifecycle.stop(self._cell, "normal", stopped)
        else:
            stopped.try_set(False)


def _outlives_store_failure(message: Message) -> bool:
    """Return True for the runtime's requests and the stored signals. A plain signal's sender can send it again."""
    return message.outlives_store_failure() if isinstance(message, WrappedSignal) else not isinstance(message, Signal)
