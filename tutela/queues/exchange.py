"""A consumer's one kind of write: a transaction that stores what happened to its tasks, and claims the next.

Everything here runs in the store's writer. The transaction may be tried twice, or fail, so it changes nothing outside
the store: the consumer reads the `Outcome` once it has committed.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping

from tutela.queues.claimed import Report
from tutela.queues.definition import QueueSpec
from tutela.queues.records import RUNNING, TOLERANCE, Candidate, NewTask
from tutela.queues.sql import inserting, tasks, upkeep
from tutela.queues.sql.claiming import Claim, Taker
from tutela.queues.sql.statements import BATCH, try_lock_queue
from tutela.storage.database import Database

MAX_CLAIM = 512


@dataclasses.dataclass
class Outcome:
    """What an exchange found and did, apart from the tasks that it claimed."""

    cancelled: list[str] = dataclasses.field(default_factory=list)
    expired: list[str] = dataclasses.field(default_factory=list)
    to_kill: list[str] = dataclasses.field(default_factory=list)
    """The running tasks, of any process, that someone has cancelled."""
    set_aside: list[Candidate] = dataclasses.field(default_factory=list)
    enqueued: list[NewTask] = dataclasses.field(default_factory=list)
    has_more: bool = False
    """Whether another exchange is needed at once."""
    was_locked: bool = False
    """Whether another process held the queue's lock, so that this one could only store its reports."""
    has_recovered: bool = False
    next_due: float = math.inf
    next_prune: float | None = None


def store_reports(
    database: Database, reports: Collection[Report], starts: Mapping[str, float], now: float
) -> list[NewTask]:
    """Store the latest report of each task, and the times of starts. Return the tasks that they enqueued."""
    if reports:
        upkeep.write_updates(database, [report.update for report in reports], now)
    if starts:
        tasks.settle_starts(database, list(starts), max(starts.values()))
    if follow_ups := [task for report in reports for task in report.follow_ups]:
        ids = inserting.insert(database, follow_ups, now)
        return [task for task, task_id in zip(follow_ups, ids, strict=True) if task.id == task_id]
    return []


def exchange(
    database: Database,
    spec: QueueSpec,
    taker: Taker,
    now: float,
    *,
    reports: Collection[Report],
    starts: Mapping[str, float],
    room: int,
    must_recover: bool,
    must_prune: bool,
) -> Outcome:
    """Store the reports, do the upkeep that is due, and claim up to `room` tasks."""
    outcome, queue, soon = Outcome(), spec.name, now + TOLERANCE
    outcome.was_locked = not try_lock_queue(database.connection, database.instance, queue)
    outcome.enqueued = store_reports(database, reports, starts, now)
    if spec.window and (unused := [each.task.id for each in reports if _never_started(each)]):
        tasks.settle_starts(database, unused, None)
    if outcome.was_locked:
        return outcome
    if must_recover:
        outcome.has_more = upkeep.recover(database, queue, now)
        outcome.has_recovered = not outcome.has_more
    if must_prune:
        outcome.next_prune = upkeep.prune(database, spec, now)
    found = upkeep.survey(database, spec)
    if found.has_cancels:
        outcome.cancelled, outcome.to_kill = upkeep.take_cancels(database, queue, now)
    if found.next_expiry <= soon:
        outcome.expired = upkeep.expire(database, queue, now)
        if len(outcome.expired) == BATCH:  # Some that are overdue may be left, and must not be claimed.
            outcome.has_more = True
            return outcome
    may_claim = room > 0 and not found.is_paused
    takes_back = may_claim and found.has_set_aside
    if takes_back:
        upkeep.take_back_set_aside(database, spec, room)
    if takes_back or found.next_run <= soon:
        outcome.has_more |= upkeep.promote(database, queue, now) == BATCH
    if found.next_key <= soon:
        upkeep.release_keys(database, queue, now)
    if takes_back or found.next_due <= soon:
        found = upkeep.survey(database, spec)
    if found.next_due > soon:  # Otherwise another transaction has locked what is due, and a poll will find it.
        outcome.next_due = found.next_due
    if may_claim and (found.has_ready or found.has_keys):
        claim = Claim(database, spec, now)
        claim.run(taker, min(room, MAX_CLAIM), has_keys=found.has_keys)
        outcome.has_more |= claim.has_more or (room > MAX_CLAIM and claim.count == MAX_CLAIM)
        outcome.next_due, outcome.set_aside = min(outcome.next_due, claim.blocked_until), claim.set_aside
    return outcome


def _never_started(report: Report) -> bool:
    return report.update.status != RUNNING and not report.task.has_used_attempt(report.update)
