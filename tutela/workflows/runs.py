"""Starting, finding and listing an instance's runs. Any thread may call."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from tutela.actors.future import Future, finished
from tutela.actors.future_runner import follow
from tutela.actors.ref import ActorRef
from tutela.agents.agent import Agent, AgentSpec
from tutela.agents.directory import ref_of
from tutela.agents.ref import AgentRef
from tutela.core import checks
from tutela.core.errors import (
    InvalidInputError,
    RunBlockedError,
    RunEndedError,
    SuspendedError,
    TaskCancelledError,
    UnreadableRecordError,
)
from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store, plain
from tutela.core.text import listing
from tutela.durable.entity import UNLOADED
from tutela.durable.registry import Registry
from tutela.exec.attempt_log import AttemptLog
from tutela.exec.call import TOP, Call, CallScope, Effect, Effects
from tutela.exec.context import CallInputs
from tutela.exec.options import Options, check_storable
from tutela.exec.streams import AS_LABELLED
from tutela.exec.targets import Params, WorkflowTarget
from tutela.exec.task import TaskOutput
from tutela.storage import run_index, schema
from tutela.workflows import snapshot
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine import fork, serialization
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.signals import MODES
from tutela.workflows.run import Run
from tutela.workflows.runtime import replaying, streams
from tutela.workflows.runtime.catalog import WorkflowCatalog
from tutela.workflows.runtime.messages import Start
from tutela.workflows.runtime.queries import UNTYPED
from tutela.workflows.runtime.ref import query
from tutela.workflows.status import ENDED, UNFINISHED, RunStatus

RUNS = schema.RUNS
"""The name under which the runs of every workflow are stored. A run's id is the id of its entity."""
RUN = "run"
"""The kind of those entities."""
_STATUSES = tuple(each.value for each in RunStatus)


def definition_of_runs() -> AgentSpec:
    """Return a new definition for the entities named `RUNS`. They have no routes, and a `RunDriver` as behavior."""
    spec = Agent(RUNS)._spec
    spec.kind = RUN
    return spec


class Runs:
    def __init__(
        self, registry: Registry, spec: AgentSpec, workflows: WorkflowCatalog, default_deadline: float
    ) -> None:
        self.workflows = workflows
        self._registry = registry
        self._store = registry.store
        self._spec = spec
        self._default_deadline = default_deadline

    def start(
        self,
        workflow: BaseWorkflow,
        params: Params,
        run_id: str | None,
        deadline: checks.Duration | None,
        mode: str,
        scope: CallScope,
    ) -> Future[Run[Any]]:
        """Start a run. The future is settled once the run is stored."""
        if not isinstance(workflow, BaseWorkflow):
            raise checks.bad_option("what is started", "a @workflow function, a Workflow or a Dataflow", workflow)
        limit = None if deadline is None else checks.seconds("deadline", deadline)
        given = None if params is None and workflow._node.takes_many_inputs else workflow._node.parse_input(params)
        trace = TOP.within(scope.traceparent, scope.tracestate)
        ref, started = self._send(
            Start(workflow, given, checks.one_of("mode", mode, MODES), limit, scope=trace), run_id
        )
        return started.map(lambda _: Run(self, ref.id, ref))

    def perform(
        self,
        workflow: WorkflowTarget,
        call: Call,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
    ) -> Effects[Any]:
        """Run a workflow as one call, which ends with the result, the error that failed the run, or SuspendedError."""
        assert isinstance(workflow, BaseWorkflow)
        own = {name: value for name, value in options.items() if name != "deadline"}
        if self._store is not None:
            check_storable(own, f"a run of workflow {workflow.name!r}")
        deadline = next((each for each in (options.get("deadline"), workflow.deadline) if each is not None), None)
        if limit != math.inf:
            deadline = min(max(0, limit - time.monotonic()), self._default_deadline if deadline is None else deadline)
        scope = call.scope._replace(deadline=limit, depth=call.scope.depth + 1)
        if call.sink is not None:  # The steps' entries are part of the call's stream too.
            scope = scope._replace(writer=call, writer_attempt=AS_LABELLED)
        start = Start(workflow, workflow._node.parse_input(params), "auto", deadline, own, plain(inputs.values), scope)
        ref, started = self._send(start, None if call.log is None else inputs.key)  # A stored task finds its run again.
        if call.engine.forwarder is not None and type(call.sink) is TaskOutput and call.origin[0] is None:
            call.sink.elsewhere = functools.partial(streams.read, ref._entity)  # A node of the cluster has the run.
        yield (outcome := _Outcome(ref, started, call.log))
        return self.typed(outcome.result(Run(self, ref.id, ref)))

    def fork(self, run_id: str, exported: Any, step: str | int, fork_id: str | None) -> Future[Run[Any]]:
        """Start a run that reuses what an exported run had finished before a step."""
        origin = serialization.read_export(run_id, exported)
        fork_of, workflow = (origin, fork.cut_before(origin, step)), self._definition_of(origin, "forked")
        start = Start(workflow, None, "auto", origin.deadline, origin.options, origin.values, fork_of=fork_of)
        ref, started = self._send(start, fork_id)
        return follow(started, lambda _: finished(Run(self, ref.id, ref)))

    def check_replay(self, run_id: str, exported: Any) -> Future[None]:
        """Replay an exported run against this instance's definition. The future gets what would block it."""
        copy, engine = serialization.read_export(run_id, exported), self._registry.engine
        effects = replaying.check(engine, copy, self._definition_of(copy, "replayed")._node)
        return Call(engine, TOP, None, "replay").start_elsewhere(effects)

    def typed(self, result: Any) -> Any:
        """Return a result as its workflow's declared type, if it has come from another process as plain data."""
        if type(result) is not dict or UNTYPED not in result:
            return result
        name, version, data = result[UNTYPED]
        known = self.workflows.by_version.get((name, version))
        return data if known is None else known._node.restored_output(data)

    def find_workflow(self, name: str) -> WorkflowTarget | None:
        """Return the workflow of that name, if this instance knows one."""
        return self.workflows.by_name.get(name)

    def find(self, run_id: str) -> Future[Run[Any] | None]:
        """Look for a run that has been started, without loading it."""
        key = RUNS, checks.identifier("a run's id", run_id)
        if self._store is not None:
            return self._store.read(lambda database: Run(self, run_id) if database.has(key) else None)
        entity = self._registry.running(key)
        if entity is None or entity.state is UNLOADED or not entity.state.workflow_name:
            return finished(None)
        return finished(Run(self, run_id, ref_of(entity)))

    def list(
        self, status: str | None, workflow: object = None, since: object = None, limit: int | None = None
    ) -> list[Run[Any]]:
        """Return the runs that match every filter that is given. With a limit, the newest come first."""
        wanted = None if status is None else checks.one_of("status", str(status), _STATUSES)
        if limit is not None:
            checks.whole_number("limit", limit)
        name = None if workflow is None else _workflow_name(workflow)
        earliest = -math.inf if since is None else _earliest(since, self._registry.runtime.clock.time())
        # The store never learns that a run is blocked, so each unfinished run is asked.
        must_ask = wanted is not None and (self._store is None or wanted not in ENDED)
        if self._store is None:
            runs = self._in_memory(name, earliest, newest_first=limit is not None)
        else:
            stored = _STATUSES if wanted is None else (*UNFINISHED, "idle") if wanted == "blocked" else (wanted,)
            most = None if must_ask else limit
            rows = self._store.read(lambda db: run_index.list_runs(db, stored, name, earliest, most)).get()
            ids = [row.id for row in rows]
            runs = [Run(self, run_id) for run_id in (sorted(ids) if limit is None else ids)]
        matching = self._with_status(runs, wanted, limit or len(runs)) if must_ask else runs
        return [*itertools.islice(matching, None if limit is None else min(limit, len(runs)))]

    def ref(self, run_id: str) -> AgentRef[Any]:
        """Return the ref of a run's actor, starting the actor if need be."""
        self._registry.runtime.check_open()
        return ref_of(self._registry.find_or_start(self._spec, run_id))

    def as_signal_data(self, dataflow: object) -> object:
        """Return what a `run.replace` signal carries for a definition."""
        return self.workflows.as_signal_data(dataflow)

    def _definition_of(self, run: RunState, verb: str) -> BaseWorkflow:
        if (known := self.workflows.by_version.get((run.workflow_name, run.version))) is None:
            reason = f"this instance was given no workflow named {run.workflow_name!r} with version {run.version}"
            raise RunBlockedError(f"run {run.id!r} cannot be {verb}: {reason}", {"run_id": run.id, "reason": reason})
        return known

    def _in_memory(self, workflow: str | None, earliest: float, *, newest_first: bool) -> Sequence[Run[Any]]:
        found = [
            (created, Run[Any](self, entity.id, ref_of(entity)))
            for entity in self._registry.all()
            if entity.definition is self._spec
            and (run := entity.state) is not UNLOADED
            and run.workflow_name
            and workflow in (None, run.workflow_name)
            and (created := run.created)[0] >= earliest
        ]
        return [run for _, run in sorted(found, key=lambda each: each[0], reverse=newest_first)]

    def _with_status(self, runs: Sequence[Run[Any]], wanted: str | None, at_once: int) -> Iterator[Run[Any]]:
        """Yield the runs that say they have a status. They are asked in groups, so a limit loads few of them."""
        for start in range(0, len(runs), at_once or 1):
            group = runs[start : start + at_once]
            replies = [query(self.ref(run.id), "status") for run in group]
            yield from (run for run, reply in zip(group, replies, strict=True) if _status_in(reply) == wanted)

    def _send(self, start: Start, run_id: str | None) -> tuple[AgentRef[Any], Future[Any]]:
        if self._store is not None:
            for name, value in (("input", start.input), ("context", start.values)):
                encode_for_store(f"the {name} of workflow {start.workflow.name!r}", value, name, InvalidInputError)
        self.workflows.register(start.workflow)
        entity_id = new_id() if run_id is None else checks.identifier("a run's id", run_id)
        self._registry.runtime.check_open()
        ref = ref_of(self._registry.find_or_start(self._spec, entity_id, has_new_id=run_id is None))
        return ref, ActorRef.ask(ref, start, block=False)


class _Outcome(Effect):
    """Waits until a run has ended or needs input. Cancelling the call cancels the run."""

    def __init__(self, ref: AgentRef[Any], started: Future[Any], stored: AttemptLog | None) -> None:
        self._stored = stored
        self._outcome = query(ref, "outcome")
        self._cell = ref._cell
        self._started = started
        self._cancelled = False

    def begin(self, call: Call) -> None:
        self._outcome.add_done_callback(lambda _: call.wake())

    def cancel(self, grace: float) -> None:
        runtime = self._cell.runtime
        if runtime.closing:  # A stored run goes on at the next start.
            self._outcome.try_set(None, TaskCancelledError(f"instance {runtime.name!r} closed during the run"))
        elif self._stored is not None and not self._stored.may_start():  # The task's next owner waits for the run.
            self._outcome.try_set(None, TaskCancelledError("the task has moved to another process"))
        elif not self._cancelled and not self._outcome.done():
            self._cancelled = True
            self._cell.enqueue(Signal("run.cancel"))

    def result(self, run: Run[Any]) -> Any:
        if self._started.done():
            self._started.get()
        if "result" in (outcome := self._outcome.get()):
            return outcome["result"]
        seen = snapshot.read(outcome["snapshot"])
        steps = listing(name for name in seen.waiting if seen.steps[name].status == "running")
        error = SuspendedError(
            f"run {seen.id!r} of {seen.workflow!r} is {seen.status}, at {steps}", {"run_id": seen.id}
        )
        error.run, error.requests = run, seen.requests
        raise error


def _workflow_name(workflow: object) -> str:
    if not isinstance(workflow, BaseWorkflow | str):
        raise checks.bad_option("workflow", "a workflow or its name", workflow)
    return checks.identifier("workflow", workflow if isinstance(workflow, str) else workflow.name)


def _earliest(since: object, now: float) -> float:
    """Return the timestamp that `since` stands for, less the microsecond to which a `datetime` is rounded."""
    if isinstance(since, timedelta):
        return now - checks.seconds("since", since)
    if not isinstance(since, datetime) or since.utcoffset() is None:
        raise checks.bad_option("since", "a datetime with a time zone, or a timedelta back from now", since)
    return since.timestamp() - 1e-6


def _status_in(reply: Future[str]) -> str | None:
    try:
        return reply.get()
    except RunEndedError:  # The run has been deleted since it was listed.
        return None
    except UnreadableRecordError:
        return "blocked"
