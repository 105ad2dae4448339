"""The kinds of part that an entity has in the store, beside its state. Each part is a row, so a turn writes only what
it changed.

These strings are the stored format, and never change.
"""

from __future__ import annotations

import time
from typing import TypeAlias

from tutela.core.ids import new_id

PartName: TypeAlias = tuple[str, str]
"""A kind of part, and a name that is unique within the kind and the entity."""

INBOX = "inbox"
"""A signal that waits for its turn."""
JOB = "job"
"""A recurring job that a turn registered."""
MARK = "mark"
"""The time of a job's last tick."""
TIMER = "timer"
TASK = "task"
CHILD = "child"
SEEN = "seen"
"""The id of a signal that `dedupe` must not apply again."""
RECEIPT = "receipt"
"""The numbers of the signals from one cluster client that have been applied."""
DELIVERIES = "deliveries"
"""How many turns of one stored signal have ended with their host."""
DEAD = "dead"
"""A signal that has been set aside."""
UNSTARTED = "unstarted"
"""Marks an agent whose first state is stored, and whose strategy's `start` has yet to run."""
STATE = "state"
"""A piece of a large state. See `agents/state_parts.py`."""

BACKGROUND_WORK = (JOB, MARK, TIMER, TASK, CHILD)
"""The kinds that stand for work under an entity. They are removed when it stops."""
CACHED = (*BACKGROUND_WORK, RECEIPT, DELIVERIES, UNSTARTED)
"""The kinds of which the owner keeps a copy in memory."""

_last_moment = 0


def deliveries_name(part: PartName) -> str:
    """Return the name of the part that counts the deliveries of the signal which stands for `part`."""
    return f"{part[0]}/{part[1]}"


def ordered_name() -> str:
    """Return a unique name that sorts after those that this process made before it."""
    global _last_moment
    moment = _last_moment = max(time.time_ns(), _last_moment + 1)
    return f"{moment:016x}-{new_id()}"
