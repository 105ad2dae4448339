"""An instance's runs: starting, finding and listing them. Any thread may call; `keep` is for a run's own turn."""

from __future__ import annotations

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, cast

from tutela.actors.cell import Cell
from tutela.actors.future import Future, finished
from tutela.actors.ref import ActorRef
from tutela.agents.agent import RUNS_AGENT, Agent
from tutela.agents.directory import Directory
from tutela.agents.record import ASLEEP
from tutela.core import checks
from tutela.core.errors import (
    ConfigurationError,
    InvalidInputError,
    RunEndedError,
    StorageError,
    SuspendedError,
    TaskCancelledError,
)
from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store, plain
from tutela.core.text import brief, listing
from tutela.exec.call import TOP, Call, CallScope, Effect, Effects
from tutela.exec.context import CallInputs
from tutela.exec.options import Options
from tutela.exec.targets import Params, WorkflowTarget
from tutela.workflows import snapshot
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.signals import MODES
from tutela.workflows.run import Run
from tutela.workflows.runtime.driver import RunHost
from tutela.workflows.runtime.ref import RunRef, Start
from tutela.workflows.status import ENDED, UNFINISHED, RunStatus

KEPT_RUNS = 1000
"""Finished runs that an instance with no storage remembers, beside those whose handles are held."""


class Runs:
    def __init__(self, directory: Directory, default_deadline: float) -> None:
        self.known: dict[str, BaseWorkflow] = {}
        self.default_deadline = default_deadline
        self.directory = directory
        self._agent: Agent[Any] = Agent(RUNS_AGENT)
        self._agent._host_class = RunHost
        self._finished: OrderedDict[str, Cell] = OrderedDict()
        self._blocked: dict[str, dict[Cell, Callable[[], None]]] = {}
        directory.register(self._agent)

    def register(self, flow: BaseWorkflow) -> None:
        """The latest of a name is the one that stored runs go on with."""
        if self.known.get(flow.name) is flow:
            return
        with self.directory.runtime.lock:
            self.known[flow.name] = flow
            blocked = self._blocked.pop(flow.name, {})
        self.directory.alias(flow.name, self._agent)
        for wake in blocked.values():
            wake()

    def wake_when_defined(self, name: str, cell: Cell, wake: Callable[[], None]) -> None:
        """For a blocked run, which the next definition of its name may fit."""
        with self.directory.runtime.lock:
            self._blocked.setdefault(name, {})[cell] = wake

    def sendable(self, given: Any) -> Any:
        """A stored run is told of a definition by its name."""
        return given if self.directory.store is None else self.replacement(given).name

    def replacement(self, given: Any) -> BaseWorkflow:
        known = self.known.get(
            given.name if isinstance(given, BaseWorkflow) else given if isinstance(given, str) else ""
        )
        if isinstance(given, BaseWorkflow) and (self.directory.store is None or given is known):
            return given
        if known is None or isinstance(given, BaseWorkflow):
            name = given.name if isinstance(given, BaseWorkflow) else given
            raise ConfigurationError(
                f"this instance knows no such dataflow as {brief(name)}; pass it in Instance(agents=[...]). "
                f"It knows {listing(self.known)}"
            )
        return known

    def begin(
        self,
        flow: BaseWorkflow,
        params: Params,
        run_id: str | None,
        deadline: checks.Duration | None,
        mode: str,
        scope: CallScope,
    ) -> Future[Run]:
        """Done once the run is stored."""
        if not isinstance(flow, BaseWorkflow):
            raise checks.bad_option("what is started", "a Workflow or a Dataflow", flow)
        limit = None if deadline is None else checks.seconds("deadline", deadline)
        given = None if params is None and flow._node.takes_many_inputs else flow._node.parse_input(params)
        start = Start(
            flow,
            given,
            checks.one_of("mode", mode, MODES),
            limit,
            scope=TOP.within(scope.traceparent, scope.tracestate),
        )
        run, started = self._begin(start, run_id)
        return started.map(lambda _: run)

    def perform(
        self,
        flow: WorkflowTarget,
        call: Call,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
    ) -> Effects[Any]:
        """A run as a call: it ends with the result, the original error, or SuspendedError."""
        assert isinstance(flow, BaseWorkflow)
        own = {name: value for name, value in options.items() if name != "deadline"}
        if "retry_if" in own and self.directory.store is not None:
            raise ConfigurationError("retry_if is code and cannot be stored with a run; put it on the actions")
        deadline = next((each for each in (options.get("deadline"), flow.deadline) if each is not None), None)
        if limit != math.inf:
            deadline = min(max(0, limit - time.monotonic()), self.default_deadline if deadline is None else deadline)
        scope = call.scope._replace(deadline=limit, depth=call.scope.depth + 1)
        start = Start(flow, flow._node.parse_input(params), "auto", deadline, own, plain(inputs.values), scope)
        yield (resting := _UntilRest(*self._begin(start, None)))
        return resting.result()

    def find(self, run_id: str) -> Run | None:
        return self.look_up(run_id).get()

    def look_up(self, run_id: str) -> Future[Run | None]:
        key = RUNS_AGENT, checks.identifier("a run's id", run_id)
        if (store := self.directory.store) is not None:
            return store.read(lambda database: Run(self, run_id) if database.has(key) else None)
        ref = self.directory.running(key)
        begun = ref is not None and ref._record.state is not ASLEEP and ref._record.state.workflow_name
        return finished(Run(self, run_id, cast("RunRef", ref)) if begun else None)

    def list(self, status: str | None) -> list[Run]:
        wanted = None if status is None else checks.one_of("status", str(status), [each.value for each in RunStatus])
        if (store := self.directory.store) is None:
            runs = [run for ref in self.directory.of_name(RUNS_AGENT) if (run := self.find(ref.id)) is not None]
            return runs if wanted is None else _with_status(runs, wanted)
        # The store cannot know that a run is blocked, so an unfinished one is asked.
        stored = () if wanted is None else (*UNFINISHED, "idle") if wanted == "blocked" else (wanted,)
        runs = [Run(self, run_id) for run_id in store.read(lambda database: database.ids(RUNS_AGENT, stored)).get()]
        return runs if wanted is None or wanted in ENDED else _with_status(runs, wanted)

    def ref(self, run_id: str) -> RunRef:
        self.directory.runtime.check_open()
        return cast("RunRef", self.directory.ref(self._agent, run_id))

    def keep(self, cell: Cell, *, is_over: bool) -> None:
        """A finished run leaves the tree, and stays in memory only for a while or while its handle is held."""
        record = cell.spec.args[0]
        if is_over and not record.jobs and not record.children and not record.timers:
            self.directory.detach(cell)
            if self.directory.store is None and record.state.workflow_name:
                with cell.runtime.lock:
                    self._finished[record.id] = cell
                    if len(self._finished) > KEPT_RUNS:
                        self._finished.popitem(last=False)
        elif cell.actor is not None:
            self.directory.attach(cell)

    def _begin(self, start: Start, run_id: str | None) -> tuple[Run, Future[Any]]:
        if self.directory.store is not None:
            _check_storable(start)
        self.register(start.flow)
        ref = self.ref(new_id() if run_id is None else checks.identifier("a run's id", run_id))
        if run_id is None and (store := self.directory.store) is not None:
            ref._record.fence = store.membership.fence  # no other process knows this id, which saves claiming it
        return Run(self, ref.id, ref), ActorRef.ask(ref, start, block=False)


class _UntilRest(Effect):
    def __init__(self, run: Run, started: Future[Any]) -> None:
        self._outcome = run._query("outcome")
        self._run = run
        self._cell = run._ref._cell
        self._started = started
        self._cancelled = False

    def begin(self, call: Call) -> None:
        self._outcome.add_done_callback(lambda _: call.wake())

    def cancel(self, grace: float) -> None:
        runtime = self._cell.runtime
        if runtime.closing:  # a stored run goes on at the next start
            self._outcome.try_set(None, TaskCancelledError(f"instance {runtime.name!r} closed during the run"))
        elif not self._cancelled and not self._outcome.done():
            self._cancelled = True
            self._cell.enqueue(Signal("run.cancel"))

    def result(self) -> Any:
        if self._started.done():
            self._started.get()
        if "result" in (outcome := self._outcome.get()):
            return outcome["result"]
        seen = snapshot.read(outcome["snapshot"])
        steps = listing(name for name in seen.waiting if seen.steps[name].status == "running")
        error = SuspendedError(
            f"run {seen.id!r} of {seen.workflow!r} is {seen.status}, at {steps}", {"run_id": seen.id}
        )
        error.run, error.requests = self._run, seen.requests
        raise error


def _with_status(runs: list[Run], wanted: str) -> list[Run]:
    replies = [run._query("status") for run in runs]
    return [run for run, reply in zip(runs, replies, strict=True) if _status_in(reply) == wanted]


def _status_in(reply: Future[str]) -> str | None:
    try:
        return reply.get()
    except RunEndedError:  # deleted since it was listed
        return None
    except StorageError as error:
        if "agent" not in error.details:  # the store is down, which says nothing of the run
            raise
        return "blocked"


def _check_storable(start: Start) -> None:
    parts: Mapping[str, Any] = {"input": start.given, "context": start.values}
    for name, value in parts.items():
        encode_for_store(f"the {name} of workflow {start.flow.name!r}", value, name, InvalidInputError)
