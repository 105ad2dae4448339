"""The run driver: the behavior of an entity whose state is a run.

A turn applies the time, the steps' reports and its own message to the run's rules. It commits what changed, and only
then launches steps. If the commit fails, the run in memory is dropped and read again from the store, and the reports
are applied again. Everything here runs in the run's turn, except `_wake` and `as_dead_letter`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from tutela.actors.cell import Cell
from tutela.agents.background import BackgroundWork
from tutela.agents.behavior import describe_jobs
from tutela.agents.ref import JOBS_QUERY
from tutela.core import fast_paths, tracing
from tutela.core.errors import StorageError, TutelaError
from tutela.core.ids import next_sequence
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import summary
from tutela.durable.dedupe import SeenSignals
from tutela.durable.entity import UNLOADED, unreadable
from tutela.durable.forwarding import Forwarder
from tutela.durable.messages import BehaviorRequest, Command, Query, StoredSignal
from tutela.durable.routing import is_transient
from tutela.durable.transaction import RETRY_STORE_AFTER, Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import TOP, Effects
from tutela.exec.failures import as_error
from tutela.storage.batch import StateRow, StoredEntity
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine import inputs, recovery, retry, serialization, signals
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.runtime import commands, delegates, events, handover, replaying
from tutela.workflows.runtime.binding import DefinitionBinding
from tutela.workflows.runtime.catalog import WorkflowCatalog
from tutela.workflows.runtime.directives import stage_directives
from tutela.workflows.runtime.finished import FinishedRuns
from tutela.workflows.runtime.handover import BlockedRuns
from tutela.workflows.runtime.messages import WAKE, Start
from tutela.workflows.runtime.queries import TELL_OUTCOME, PendingQueries, state_of
from tutela.workflows.runtime.ref import RunRef
from tutela.workflows.runtime.spans import Spans
from tutela.workflows.runtime.step_runner import StepRunner
from tutela.workflows.runtime.step_tasks import StepReport
from tutela.workflows.status import ENDED, RUNNING

Apply: TypeAlias = Callable[[RunState], None]
"""Applies a turn's own message to the run. It raises to refuse the message."""

_are_all_starts = {StartStep}.issuperset


class RunServices(NamedTuple):
    """What all the run drivers of one instance share."""

    workflows: WorkflowCatalog
    finished: FinishedRuns
    forwarder: Forwarder | None
    default_deadline: float
    blocked: BlockedRuns | None


class RunDriver:
    """See `durable/behavior.py` for what each public method is for."""

    def __init__(self, background: BackgroundWork, services: RunServices) -> None:
        strategy = background.spec.agent.strategy
        self.background = background
        self._entity = background.entity
        self._services = services
        self._binding = DefinitionBinding(services.workflows, strategy if isinstance(strategy, BaseWorkflow) else None)
        self._is_agent = self._binding.strategy is not None
        """An agent's run takes input after input and never ends, where a started run ends with its input."""
        if not self._is_agent:
            self._entity.seen = SeenSignals(commands.REMEMBERED_SIGNALS)
        self._queries = PendingQueries(self._entity)
        self._caller_is_coming = False
        """Whether the caller of `run` has started this run, and its query for the outcome has yet to arrive."""
        self._scope = TOP
        self._spans: Spans | None = None
        self._deferred: list[StoredSignal] = []
        """The stored signals that came while the run was blocked."""
        self._wake_is_queued = self._retry_is_set = self._needs_replay = False

    def make_ref(self, cell: Cell) -> RunRef:
        return RunRef(cell, self.background)

    def on_start(self) -> None:
        entity, run = self._entity, self._entity.state
        self._steps, self._wake_is_queued = StepRunner(self.background, self._wake), False
        if run is not UNLOADED and run.workflow_name:  # This is a restart, and the tasks died with the last actor.
            self._binding.current = run.workflow
            if entity.store is not None:
                entity.state = UNLOADED
            elif run.inputs:
                header, parts = serialization.header_of(run), list(serialization.all_parts(run))
                again = serialization.read(run.id, header, parts)
                for step in again.steps.values():
                    step.placed = run.steps[step.id].placed
                entity.state = self._attach(again)
                entity.state.created = run.created
            self._wake()

    def as_dead_letter(self, signal: Signal) -> Signal:
        strategy = self._binding.strategy
        workflow = getattr(self._entity.state, "workflow", None)
        return signals.without_ambient(signal, None if strategy is None else strategy._node, workflow)

    def initial_state(self) -> RunState:
        run = RunState(self._entity.id)
        run.changed = None if self._entity.store is None else {}
        if self._binding.strategy is not None:
            self._start(run, Start(self._binding.strategy, None))
        return run

    def read_state(self, row: StateRow, stored: StoredEntity) -> RunState:
        try:
            run = serialization.read_stored(self._entity.id, stored)
        except Exception as error:
            raise unreadable(self._entity.key, error) from error
        self._steps.unload_functions()
        workflow = self._binding.try_next(run)
        self._needs_replay = workflow is not None and replaying.is_due(run, workflow)
        return run if self._needs_replay else self._attach(run)

    def stage_initial_state(self, transaction: Transaction) -> None:
        """Store nothing, because a run has no state until it is started."""

    def on_load(self, turn: Turn) -> Effects[None]:
        if self._needs_replay:
            self._needs_replay, run = False, self._entity.state
            self._attach(run, (yield from self._replay(run, self._binding.try_next(run), list(run.inputs.values()))))
        if turn.message is Command.LOAD:  # That turn only loads, so the run needs another to go on.
            self._wake()
        if self._entity.state.blocked is not None and self._services.blocked is not None:
            yield from self._services.blocked.offer(self._entity)

    def handle_signal(self, turn: Turn, signal: Signal) -> Effects[object]:
        entity, new_keys = self._entity, list[str]()
        # This is read before the turn applies any report, so that a retry which fails at once still refuses a second.
        is_second_retry = signal.type == "run.retry" and entity.state is not UNLOADED and _is_retrying(entity.state)

        def apply(run: RunState) -> None:
            if run.blocked is not None and signal.type != "run.cancel":
                if type(turn.message) is StoredSignal:
                    self._deferred.append(turn.message)
                raise run.blocked
            if self._is_agent:
                key = entity.seen.key_of(turn.message, signal)
            else:
                key = entity.seen.key_of(signal, signal) if commands.is_used_once(run, turn.message, signal) else None
            if turn.is_stale() or key in entity.seen:
                return
            if is_second_retry:
                raise retry.not_retryable(run, RUNNING)
            commands.apply_signal(run, signal, self._binding)
            self._requeue_deferred()
            if key:
                new_keys.append(key)

        if signal.type in ("run.retry", "run.retry_undo"):
            yield from self._replay_ended(turn)
        return self._answer((yield from self._take_turn(turn, apply, new_keys)))

    def handle_request(self, turn: Turn, request: Query | BehaviorRequest) -> Effects[object]:
        def apply(run: RunState) -> None:
            if type(request) is Start:
                self._start(run, request)
            elif type(request) is Query and not run.workflow_name:
                raise commands.why_unable(run)

        if type(request) is Query and request.name == JOBS_QUERY:
            return (yield from describe_jobs(turn, self.background))
        if request is WAKE:
            self._wake_is_queued = False
        elif type(request) is Start and request.fork_of is not None:  # This finds the undos of reused functions' steps.
            yield from self._replay(request.fork_of[0], request.workflow._node, [request.fork_of[1]])
        try:
            run = yield from self._take_turn(turn, apply, [])
        except StorageError as error:
            if request is not WAKE:
                raise
            self.background.registry.log_failure(f"run {self._entity.id!r} cannot go on: {error.message}")
            return None
        if type(request) is Query and turn.reply is not None:
            reply, turn.reply = turn.reply, None
            self._queries.add(request, reply, run)
            self._caller_is_coming = self._caller_is_coming and request.name not in TELL_OUTCOME
        return None

    def handle_at_once(self, request: BehaviorRequest) -> bool:
        """Apply results with no `Turn` if nothing is stored, published or waited for, which is a sixth faster."""
        if request is not WAKE or not fast_paths.enabled or self._entity.children or self._entity.parent is not None:
            return False
        self._wake_is_queued = False
        run, steps = self._entity.state, self._steps
        if tracing.active() or run.wants_events or (reports := steps.take_plain_reports()) is None:
            return False
        unfinished = len(run.inputs)
        self._decide(run, reports, None)
        if run.events or not _are_all_starts(map(type, run.commands)):
            steps.acknowledge(reports)
            return False  # A whole turn does the rest.
        ordered, run.commands = run.commands, []
        steps.carry_out(run, ordered, self._scope, self._spans)
        steps.acknowledge(reports)
        was_and_is_running = reports and run.tasks and len(run.inputs) == unfinished
        if not was_and_is_running:
            self._show_status(run)
        return True

    def handle_as_non_owner(self, turn: Turn) -> Effects[None]:
        if turn.message is WAKE:
            self._wake_is_queued = False
        elif type(turn.message) is Start:
            assert self._services.forwarder is not None
            yield from handover.start_as_non_owner(turn, turn.message, self._services.forwarder)

    def write_answer(self, answer: Any) -> object:
        return plain(answer)

    def read_answer(self, data: Any) -> object:
        return data

    def is_busy(self, turn: Turn | None) -> bool:
        return self._steps.is_busy()

    def can_hibernate(self) -> bool:
        return not self._queries

    def placement(self) -> Effects[bool | None]:
        return handover.belongs_here(self._entity, self._binding, self.background.registry)

    def on_release(self) -> None:
        self._steps.unload_functions()
        self._steps = StepRunner(self.background, self._wake)  # A report that is still to come goes to the old one.
        self._queries.ask_again()

    def _answer(self, run: RunState) -> object:
        """Return the answer to a signal: an agent's state, or the number of a run's unfinished inputs."""
        return state_of(run) if self._is_agent else len(run.inputs)

    def _replay(self, run: RunState, workflow: WorkflowNode | None, roots: list[StepRun]) -> Effects[str | None]:
        if workflow is None:
            return None
        return (
            yield from replaying.replay_all(self.background.registry.engine, self._entity.cell, run, workflow, roots)
        )

    def _replay_ended(self, turn: Turn) -> Effects[None]:
        """Before a run that has ended is repaired, find today's undos for the steps of its functions."""
        if self._entity.store is not None:
            yield from self._load(turn)
        run = self._entity.state
        if run.latest is not None and not run.inputs and not self._is_agent:
            yield from self._replay(run, self._binding.latest(run), inputs.tries_of(run, run.latest))

    def _attach(self, run: RunState, divergence: str | None = None) -> RunState:
        """Fit a run that was just read to its definition, or block it. `divergence` is what a replay has found."""
        entity, steps = self._entity, self._steps
        run.changed = None if entity.store is None else {}
        workflow = self._binding.try_next(run)
        recovery.attach(run, workflow, steps.calls, divergence)
        if run.blocked is not None and workflow is not None:
            self._services.workflows.note_diverged(run.nonce, workflow)
        steps.calls = {task: call for task, call in steps.calls.items() if task in run.tasks}
        self._scope = self._scope.within(run.traceparent, run.tracestate)
        run.needs_resume = run.workflow is not None
        if run.blocked is not None:
            self._services.workflows.wake_when_registered(run.workflow_name, entity.key, self._wake)
        else:
            self._requeue_deferred()
        return run

    def _requeue_deferred(self) -> None:
        if self._deferred:
            self._entity.cell.push_front(self._deferred)
            self._deferred = []

    def _start(self, run: RunState, start: Start) -> None:
        if commands.start(run, start, self._binding, self._services.default_deadline):
            run.created = self._entity.cell.runtime.clock.time(), next_sequence()
            self._scope = start.scope.within(run.traceparent, run.tracestate)
            self._caller_is_coming = start.options is not None and start.fork_of is None

    def _is_awaited(self, turn: Turn) -> bool:
        """Return True if a caller will be given the run's error, which then needs no line in the log."""
        is_asking = type(turn.message) is Query and turn.message.name in TELL_OUTCOME
        return is_asking or self._caller_is_coming or self._queries.awaits_outcome()

    def _take_turn(self, turn: Turn, apply: Apply, seen_keys: list[str]) -> Effects[RunState]:
        """Decide, commit, then act. `apply` may add to `seen_keys`, which are committed for `dedupe`."""
        entity, steps, transaction = self._entity, self._steps, None
        if entity.store is not None:
            yield from self._load(turn)
        run: RunState = entity.state
        before, reports = (run.seq, run.mode, run.cancelled), steps.take_reports()
        refusal = self._decide(run, reports, apply)
        if run.woken and entity.store is not None and (yield from steps.consult_functions(run)):
            reports += (answers := steps.take_reports())
            self._decide(run, answers, None)
        directives = [each for each in run.commands if type(each) is not StartStep and type(each) is not CancelStep]
        if entity.children or entity.on_failure is not None:
            directives += delegates.directives_due(entity, run)
        if run.blocked is None and (directives or seen_keys or entity.store is not None):
            answer = self._answer(run)
            transaction = turn.transaction(lambda: self.write_answer(answer), refusal)
            for key in seen_keys:
                transaction.remember(key)
            stage_directives(self.background, turn, run, transaction, directives)
            header_changed = before != (run.seq, run.mode, run.cancelled)
            if not (yield from self._commit(run, transaction, reports, header_changed=header_changed)):
                transaction, refusal = None, run.blocked
        if run.to_block is not None:
            self._block(run, run.to_block)
        ordered, happened, run.commands, run.events = run.commands, run.events, [], []
        if run.to_trace is not None:
            self._spans = self._spans or Spans(entity.cell)
            self._spans.follow(run)
        awaited = bool(happened) and self._is_awaited(turn)
        for event, data in happened:
            events.publish(entity.cell.runtime.bus, run, event, data, open_ended=self._is_agent, awaited=awaited)
        if transaction is not None:
            turn.stopping = transaction.stopping
            yield from transaction.apply_effects()
        if turn.actor.is_current:
            steps.carry_out(run, ordered, self._scope, self._spans)
        steps.acknowledge(reports)
        self._show_status(run)
        if refusal is not None:
            raise refusal
        return run

    def _load(self, turn: Turn) -> Effects[None]:
        run = self._entity.state
        lacks_definition = run is not UNLOADED and run.workflow is None and run.workflow_name
        if lacks_definition and self._binding.has_untried(run):
            self._entity.state = UNLOADED
        try:
            yield from turn.actor.load(turn)
        except StorageError as error:
            self._on_store_failure(error)
            raise

    def _decide(self, run: RunState, reports: list[StepReport], apply: Apply | None) -> TutelaError | None:
        """Do the part of a turn that has no I/O. Return the error with which `apply` refused the message, if it did."""
        runtime, refusal = self._entity.cell.runtime, None
        run.wants_events, run.to_trace = runtime.bus.listening, (run.to_trace or []) if tracing.active() else None
        try:
            if run.needs_resume:
                run.needs_resume = False
                recovery.resume(run, runtime.clock.time())
            run.pass_time(runtime.clock.time())
            for report in reports:
                self._steps.apply(run, report)
            run.settle()
            if apply is not None:
                try:
                    apply(run)
                except Exception as error:
                    refusal = as_error(f"what was sent to run {run.id!r}", error)
                run.settle()
        except BaseException as error:  # Half a turn cannot be committed, and those who wait must hear of it.
            log.exception("run %r met an unexpected error", run.id)
            self._block(run, f"its turn raised {summary(error)}")
        return refusal

    def _block(self, run: RunState, reason: str) -> None:
        self._binding.try_next(run)
        run.to_block = None
        run.block(reason)
        self._services.workflows.wake_when_registered(run.workflow_name, self._entity.key, self._wake)

    def _commit(
        self, run: RunState, transaction: Transaction, reports: list[StepReport], *, header_changed: bool
    ) -> Effects[bool]:
        """Commit what changed. Return False if the run cannot be written at all, in which case it has been blocked."""
        entity, batch, steps = self._entity, transaction.batch, self._steps
        if batch is not None:
            steps.count_launches(run, self._scope)
        if batch is None or not (header_changed or run.changed or batch.parts or batch.deletes):
            return True
        try:
            if run.workflow is not None:
                serialization.write_changes(run, entity.key, batch)
        except Exception as error:
            self._block(run, summary(error))
            return False
        try:
            yield from transaction.commit()
        except StorageError as error:
            entity.state = UNLOADED  # The commit may have gone either way, and only the store knows which.
            steps.put_back(reports)
            self._on_store_failure(error)
            raise
        return True

    def _show_status(self, run: RunState) -> None:
        """Answer the queries that are now ready, and keep the run in the tree only while it has work."""
        self._queries.answer_ready(run)
        if self._is_agent:
            return
        if not run.inputs and (run.status in ENDED or not run.workflow_name) and self.background.is_empty():
            self._services.finished.retire(self._entity)
        else:
            self._services.finished.revive(self._entity)

    def _on_store_failure(self, error: StorageError) -> None:
        """Take another turn in a while. If the store will never serve this run, fail the queries that wait."""
        entity = self._entity
        if entity.store is None or entity.store.lost is not None or entity.erased or not is_transient(error):
            self._queries.fail_all(error)
        elif not self._retry_is_set:
            self._retry_is_set = True
            entity.cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, self._retry)

    def _retry(self) -> None:
        self._retry_is_set = False
        self._wake()

    def _wake(self) -> None:
        """Make the run take a turn, unless one is already on its way. Any thread may call this."""
        cell = self._entity.cell
        if not self._wake_is_queued and cell.actor is not None:
            self._wake_is_queued = True
            cell.enqueue(WAKE)


def _is_retrying(run: RunState) -> bool:
    return any(root.repeats for root in run.inputs.values())
