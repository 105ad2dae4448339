"""Checking today's code against a run that older code began."""

from __future__ import annotations

from typing import Any, Literal, overload

from tutela.actors.future import Future
from tutela.core.checks import bad_option
from tutela.workflows.run import Run, check_replay


@overload
def replay(run: Run[Any], *, block: Literal[True] = True) -> None: ...
@overload
def replay(run: Run[Any], *, block: Literal[False]) -> Future[None]: ...
def replay(run: Run[Any], *, block: bool = True) -> Future[None] | None:
    """Replay a run against the workflow that its instance has now, and raise what would block it.

    The replay runs no step, and does not change the run. The run may have ended, and may be of any shape.

    Args:
        run: The run, as `Instance.find_run` or `Instance.runs` gives it.
        block: False to get a future, which can also be awaited.

    Returns:
        None, or a future if `block` is False.

    Raises:
        RunBlockedError: The code no longer asks for the steps on record, or the instance has no workflow of the run's
            name and version.
    """
    if not isinstance(run, Run):
        raise bad_option("what is replayed", "a Run", run)
    checked = check_replay(run)
    return checked.get() if block else checked
