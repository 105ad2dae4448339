"""Applies a start or a signal to a run, with the definition that the instance has for it. It runs in the run's turn."""

from __future__ import annotations

import os

from tutela.core.errors import ConfigurationError, InvalidInputError, RunBlockedError, RunEndedError, TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.durable.messages import InternalSignal, StoredSignal
from tutela.workflows.engine import fork, recovery, signals
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime.binding import DefinitionBinding
from tutela.workflows.runtime.messages import Start
from tutela.workflows.runtime.spans import begin_trace
from tutela.workflows.status import ENDED, SUCCESS

REMEMBERED_SIGNALS = 10_000
"""How many of the latest signals a run remembers by id and source, so that it uses each once."""


def start(run: RunState, given: Start, binding: DefinitionBinding, default_deadline: float) -> bool:
    """Start a run. Return False if it had started already, since the same id gives the same run."""
    workflow = given.workflow
    if run.workflow_name:
        check_same_workflow(run.id, workflow.name, run.workflow_name, run.first_workflow)
        return False
    binding.current = workflow._node
    run.nonce = os.urandom(16).hex()
    run.mode, run.options, run.values = given.mode, given.options or {}, given.values or {}
    run.deadline = next(each for each in (given.deadline, workflow.deadline, default_deadline) if each is not None)
    signals.set_workflow(run, workflow._node)
    begin_trace(run, given.scope)
    if given.fork_of is not None:
        fork.begin(run, *given.fork_of)
    elif given.input is not None:
        signals.feed(run, *given.input)
    return True


def check_same_workflow(run_id: str, wanted: str, held_by: str, first_held_by: str) -> None:
    """Refuse to start a workflow under the id of another's run. A run whose graph was replaced has two names."""
    if wanted not in (held_by, first_held_by):
        raise InvalidInputError(
            f"workflow {wanted!r} cannot start under the id {run_id!r}, which a run of workflow {held_by!r} holds; "
            "use another id, or delete that run",
            {"run_id": run_id, "workflow": held_by},
        )


def apply_signal(run: RunState, signal: Signal, binding: DefinitionBinding) -> None:
    """Apply a signal, or raise to refuse it."""
    is_agent, has_ended = binding.strategy is not None, run.status in ENDED
    if signal.type == "run.cancel" and run.blocked is not None:
        recovery.cancel_blocked(run, binding.try_next(run), permanently=not is_agent)
        return
    if has_ended and not is_agent:
        if signal.type in ("run.retry", "run.retry_undo") and (run.status != SUCCESS or run.failed_undos):
            _attach_todays_code(run, binding)
        elif signal.type == "run.resume" and run.status != SUCCESS:
            log.warning("run %r has ended as %s, so resume() does nothing; retry() runs it again", run.id, run.status)
        if signal.type in ("run.cancel", "run.resume") and run.workflow is None:
            return
    if run.workflow is None:
        raise why_unable(run)
    before = run.workflow
    signals.apply(run, signal, binding.replacement, open_ended=is_agent)
    if run.workflow is not before:
        binding.current = run.workflow


def is_used_once(run: RunState, message: object, signal: Signal) -> bool:
    """Return True if a repeat of this signal must be dropped.

    That is so for the signals that bring a run data. Those that steer it may be sent again, as may a job's tick.
    """
    if signal.type == "run.feed":
        brings_data = signal.source != signals.HANDLE_SOURCE
    else:
        brings_data = run.workflow is not None and run.workflow.may_await(signal.type)
    is_sent = message is signal or type(message) is InternalSignal
    return brings_data and (is_sent or (type(message) is StoredSignal and message.is_from_inbox))


def why_unable(run: RunState) -> TutelaError:
    """Return the error for a message to a run that has no definition to go on with."""
    if not run.workflow_name:
        return RunEndedError(f"there is no run {run.id!r}: it was deleted, or never started", {"run_id": run.id})
    return run.blocked or ConfigurationError(f"this instance was given no workflow named {run.workflow_name!r}")


def _attach_todays_code(run: RunState, binding: DefinitionBinding) -> None:
    """Give a run that has ended the instance's latest definition of its name and version."""
    if (workflow := binding.rebind(run)) is None:
        reason = f"this instance was given no workflow named {run.workflow_name!r} with version {run.version}"
        raise RunBlockedError(f"run {run.id!r} cannot be retried: {reason}", {"run_id": run.id, "reason": reason})
    recovery.attach(run, workflow)
