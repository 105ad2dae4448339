"""The statuses of runs and steps."""

from __future__ import annotations

import enum


class RunStatus(enum.StrEnum):
    """Where a run stands. Each member is a string, equal to its name in lower case.

    Attributes:
        IDLE: A dataflow has had no input.
        RUNNING: A step's task is under way.
        WAITING: It waits for a signal, or for a `Sleep` to end.
        PAUSED: Step mode holds the steps that are ready.
        SUSPENDED: It waits for an answer to an approval request.
        COMPENSATING: A saga is undoing its steps.
        SUCCESS: It has ended with a result.
        FAILURE: It has ended with an error.
        TIMED_OUT: Its deadline ended it.
        CANCELLED: `Run.cancel` ended it.
        BLOCKED: It cannot go on, usually because no definition fits it. The snapshot's `error` says why.
    """

    IDLE = "idle"
    RUNNING = "running"
    WAITING = "waiting"
    PAUSED = "paused"
    SUSPENDED = "suspended"
    COMPENSATING = "compensating"
    SUCCESS = "success"
    FAILURE = "failure"
    TIMED_OUT = "timed_out"
    CANCELLED = "cancelled"
    BLOCKED = "blocked"


class StepStatus(enum.StrEnum):
    """Where a step stands. Each member is a string, equal to its name in lower case.

    Attributes:
        PENDING: It has not started.
        RUNNING: It has started, and is working or waiting.
        SUCCESS: It has finished with an output.
        FAILURE: It has finished with an error.
        SKIPPED: Its conditions did not hold, or its saga failed before it started.
        TIMED_OUT: A deadline ended it, or passed before it started.
        CANCELLED: It was stopped because the run was cancelled or another step failed.
        COMPENSATED: It succeeded, and a saga has undone it.
        COMPENSATION_FAILED: It succeeded, and its undo failed.
    """

    PENDING = "pending"
    RUNNING = "running"
    SUCCESS = "success"
    FAILURE = "failure"
    SKIPPED = "skipped"
    TIMED_OUT = "timed_out"
    CANCELLED = "cancelled"
    COMPENSATED = "compensated"
    COMPENSATION_FAILED = "compensation_failed"


# The engine uses plain strings, because they are what is stored and an enum member costs a lookup on every step.
PENDING, RUNNING, SUCCESS, FAILURE, SKIPPED = "pending", "running", "success", "failure", "skipped"
TIMED_OUT, CANCELLED = "timed_out", "cancelled"

ENDED = (SUCCESS, FAILURE, TIMED_OUT, CANCELLED)
WORKING = (RUNNING, "compensating")
NEEDS_INPUT = ("waiting", "paused", "suspended")
UNFINISHED = (*WORKING, *NEEDS_INPUT)
