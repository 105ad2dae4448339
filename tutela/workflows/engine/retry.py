"""Repairing a run that has ended: retrying its input, and retrying the undos that failed."""

from __future__ import annotations

from tutela.core.errors import InvalidInputError, RunBlockedError
from tutela.core.text import listing
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import ENDED, RUNNING, SUCCESS


def retry(run: RunState) -> None:
    """Go through the latest input again, with a fresh deadline. `reuse.py` says which steps run again."""
    if run.status not in ENDED or run.status == SUCCESS:
        raise not_retryable(run, run.status)
    if run.failed_undos:
        raise InvalidInputError(
            f"run {run.id!r} could not undo {_failed_undos(run)}; retry_undo() must succeed before it is retried",
            {"run_id": run.id},
        )
    run.cancelled = False
    if (earlier := run.latest) is not None:
        run.latest, earlier.superseded = None, True
        run.mark_changed(earlier)
        if run.wants_events:
            run.record_event("retried", input=earlier.id)
        run.feed(earlier.input, earlier.own_ambient or {}, earlier.signal, repeats=earlier.id)


def retry_undo(run: RunState) -> None:
    """Run again the undos that failed, latest step first. The run then ends as it had before."""
    if run.inputs or (root := run.latest) is None or not run.failed_undos:
        reason = f"has not ended: it is {run.status}" if run.inputs else "has no undo that failed"
        raise InvalidInputError(f"run {run.id!r} {reason}", {"run_id": run.id})
    steps = [run.steps[step_id] for step_id in sorted(run.failed_undos)]
    if lost := [step.path for step in steps if not step.can_be_undone]:
        reason = f"the definition no longer has the undo of {listing(lost)}"
        raise RunBlockedError(f"run {run.id!r} cannot retry its undos: {reason}", {"run_id": run.id, "reason": reason})
    for step in steps:
        step.reset_undo()
        run.mark_changed(step)
    run.failed_undos.clear()
    root.undos_to_retry = [step.id for step in steps]
    root.ending, root.status, root.finish_seq, root.abandoned = root.status, RUNNING, 0, False
    run.latest, run.inputs[root.id] = None, root
    run.mark_changed(root)
    run.complete_ending(root)


def not_retryable(run: RunState, status: str) -> InvalidInputError:
    """Return the error for a retry of a run that has that status."""
    return InvalidInputError(
        f"run {run.id!r} has the status {status!r}; only one that failed, timed out or was cancelled can be retried",
        {"run_id": run.id, "status": status},
    )


def _failed_undos(run: RunState) -> str:
    return listing(run.steps[step_id].path for step_id in sorted(run.failed_undos))
