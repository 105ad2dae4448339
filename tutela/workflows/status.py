"""The statuses of runs and steps."""

from __future__ import annotations

import enum


class RunStatus(enum.StrEnum):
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
    PENDING = "pending"
    RUNNING = "running"
    SUCCESS = "success"
    FAILURE = "failure"
    SKIPPED = "skipped"
    TIMED_OUT = "timed_out"
    CANCELLED = "cancelled"
    COMPENSATED = "compensated"
    COMPENSATION_FAILED = "compensation_failed"


# Plain strings inside the driver: they are what is stored, and an enum member costs a lookup on every step.
PENDING, RUNNING, SUCCESS, FAILURE, SKIPPED = "pending", "running", "success", "failure", "skipped"
TIMED_OUT, CANCELLED = "timed_out", "cancelled"

ENDED = (SUCCESS, FAILURE, TIMED_OUT, CANCELLED)
WORKING = (RUNNING, "compensating")
NEEDS_INPUT = ("waiting", "paused", "suspended")
UNFINISHED = (*WORKING, *NEEDS_INPUT)
