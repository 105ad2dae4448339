"""The status of a run that another thread may be changing."""

from __future__ import annotations

import copy

from tutela.workflows.engine.run_state import RunState


def status_of(run: RunState) -> str:
    """Return the run's status. If computing it fails because a turn is changing the run, the run is running."""
    try:
        return run.status
    except (StopIteration, ValueError, RuntimeError, AttributeError):
        return "running"


def stored_status_of(run: RunState) -> str:
    """Return the status that a blocked run had before. The store keeps that one, as it never learns of the block."""
    unblocked = copy.copy(run)
    unblocked.blocked = None
    return status_of(unblocked)
