"""Listing and deleting runs through their indexes, at a cost that does not grow with the number of ended runs.

Only the store's writer calls these functions.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

from tutela.storage.database import Database
from tutela.storage.schema import IS_RUN, WORK_KINDS

_HAS_WORK = (
    "EXISTS (SELECT 1 FROM tutela_parts p WHERE p.instance = a.instance AND p.agent = a.agent AND p.id = a.id "
    f"AND p.kind IN ({', '.join(map(repr, WORK_KINDS))}))"
)


class ListedRun(NamedTuple):
    """A run's place in a listing. A newer run compares as greater."""

    created_at: float
    sequence: int
    id: str


def list_runs(
    database: Database, statuses: Collection[str], workflow: str | None, since: float, limit: int | None
) -> list[ListedRun]:
    """Return the runs that match, the newest first. Each status is a range of the index, and is read by itself."""
    index = "tutela_runs_by_status" if workflow is None else "tutela_runs_by_workflow"
    one_status = (
        f"SELECT created_at, sequence, id FROM {_runs(database, index)} WHERE instance = ? AND {IS_RUN} "
        f"{'' if workflow is None else 'AND workflow = ? '}AND status = ? AND created_at >= ?"
    )
    if limit is not None:
        one_status += f" ORDER BY created_at DESC, sequence DESC LIMIT {min(limit, 2**62):d}"
    named = [database.instance] if workflow is None else [database.instance, workflow]
    rows = database.connection.execute(
        " UNION ALL ".join(f"SELECT * FROM ({one_status}) AS s{number}" for number in range(len(statuses))),
        [value for status in statuses for value in (*named, status, since)],
    )
    return sorted(map(ListedRun._make, rows), reverse=True)[:limit]


def delete_finished(database: Database, before: float, limit: int) -> list[str]:
    """Delete up to `limit` runs that had finished by a time, in one transaction, and return their ids.

    A run that a live peer owns is left to that peer, which may have it in memory. So is a run with stored work.
    """
    connection, leases, instance = database.connection, database.leases, database.instance
    snapshot = leases.snapshot
    peers = ", ".join(str(int(fence)) for fence in {-1, *snapshot.leases} - {leases.fence})
    with leases.writing():
        rows = connection.execute(
            f"SELECT id FROM {_runs(database, 'tutela_runs_by_finish')} WHERE instance = ? AND {IS_RUN} "
            f"AND finished_at <= ? AND fence <= {int(snapshot.last_fence)} AND fence NOT IN ({peers}) "
            f"AND NOT {_HAS_WORK} ORDER BY finished_at LIMIT {limit:d}{connection.dialect['skip_locked']}",
            [instance, before],
        )
        ids = [run_id for (run_id,) in rows]
        for table in ("tutela_streams", "tutela_parts", "tutela_agents") if ids else ():
            delete = f"DELETE FROM {table} WHERE instance = ? AND {IS_RUN} AND id IN ({', '.join('?' * len(ids))})"
            connection.execute(delete, [instance, *ids])
    return ids


def earliest_finish(database: Database) -> float:
    """Return when the run that has been finished for longest did so, or infinity if there is none."""
    rows = database.connection.execute(
        f"SELECT finished_at FROM {_runs(database, 'tutela_runs_by_finish')} WHERE instance = ? AND {IS_RUN} "
        "AND finished_at IS NOT NULL ORDER BY finished_at LIMIT 1",
        [database.instance],
    )
    return float(rows[0][0]) if rows else math.inf


def _runs(database: Database, index: str) -> str:
    return f"tutela_agents a{database.connection.dialect['indexed_by'].format(index)}"
