"""The steps of the upgrade to format 2 that need more than SQL.

They read records as format 1 wrote them, so they name its keys themselves and must not follow later changes.
"""

from __future__ import annotations

import math
import os
import time
from typing import Any

from tutela.core.codec import PLAIN
from tutela.core.errors import StorageError, TutelaError
from tutela.storage.backends.base import Connection
from tutela.storage.leases import LEASE_SECONDS
from tutela.storage.process_identity import ProcessIdentity

_RUNS_PER_BATCH = 500
_ENDED = ("success", "failure", "timed_out", "cancelled")
_STEPS_OF_RUN = "FROM tutela_parts p WHERE p.instance = {} AND p.agent = 'tutela.run' AND p.id = {} AND kind = 'visit'"


class StillServed(StorageError):
    """A process of an older release holds a lease on the store."""

    may_have_died = False
    """Whether the process may be dead, in which case its lease will soon run out."""


def refuse_live_processes(connection: Connection, table: str = "tutela_leases") -> None:
    """Raise `StillServed` if any instance in the store has a lease whose holder may be running."""
    now = connection.now()
    for instance, encoded, expires in connection.execute(f"SELECT instance, holder, expires FROM {table}"):
        holder = ProcessIdentity.decode(encoded)
        if expires >= now and not holder.is_known_dead():
            error = StillServed(
                f"{connection.label} must be upgraded to format 2, but process {holder.pid} on {holder.hostname!r} "
                f"is serving instance {instance!r} from it with an older Tutela. Stop every process of that release, "
                "then start this one again. The store was left unchanged",
                {"format": 1, "instance": instance},
            )
            error.may_have_died = expires <= now + LEASE_SECONDS and not holder.is_on_this_machine()
            raise error


def wait_for_leases_to_end(connection: Connection) -> None:
    """Wait out the lease of a process that may have died on another machine. Return early if one is surely alive."""
    give_up_at = time.monotonic() + LEASE_SECONDS + 0.5
    while time.monotonic() < give_up_at:
        try:
            refuse_live_processes(connection)
            return
        except StillServed as error:
            if not error.may_have_died or connection.execute("SELECT version FROM tutela_format") != [(1,)]:
                return
        time.sleep(0.1)


def refuse_late_joiners(connection: Connection) -> None:
    """Check the leases again, now that renaming their table has locked it."""
    refuse_live_processes(connection, "tutela_old_leases")


def write_identity(connection: Connection) -> None:
    connection.execute("INSERT INTO tutela_identity VALUES (?)", [os.urandom(16).hex()])


def backfill_runs(connection: Connection) -> None:
    """Fill in each run's workflow and times. A time that its record does not give is taken to be now."""
    now = connection.now()
    first_step = f"SELECT data {_STEPS_OF_RUN.format('a.instance', 'a.id')} ORDER BY name LIMIT 1"
    instances = connection.execute("SELECT DISTINCT instance FROM tutela_agents WHERE agent = 'tutela.run'")
    for (instance,) in instances:
        after = ""
        while rows := connection.execute(
            f"SELECT id, status, state, ({first_step}) FROM tutela_agents a WHERE instance = ? "
            f"AND agent = 'tutela.run' AND id > ? AND state IS NOT NULL ORDER BY id LIMIT {_RUNS_PER_BATCH}",
            [instance, after],
        ):
            values: list[object] = []
            for run_id, status, header, first in rows:
                root = _decoded(first)
                is_over = status in _ENDED and (status == "success" or not _undo_failed(connection, instance, run_id))
                finished_at = _time(root.get("finished"), now) if is_over else None
                workflow = str(_decoded(header).get("flow_name", ""))
                values += run_id, workflow, _time(root.get("started"), now), finished_at
            row = "(?, ?, CAST(? AS DOUBLE PRECISION), CAST(? AS DOUBLE PRECISION))"
            connection.execute(
                "UPDATE tutela_agents SET workflow = column2, created_at = column3, finished_at = column4 "
                f"FROM (VALUES {', '.join([row] * len(rows))}) AS found "
                "WHERE instance = ? AND agent = 'tutela.run' AND id = column1",
                [*values, instance],
            )
            after = rows[-1][0]


def _undo_failed(connection: Connection, instance: str, run_id: str) -> bool:
    steps = connection.execute(f"SELECT data {_STEPS_OF_RUN.format('?', '?')}", [instance, run_id])
    return any(_decoded(data).get("undo_status") == "compensation_failed" for (data,) in steps)


def _decoded(data: bytes | None) -> dict[str, Any]:
    """Decode a record. A damaged one gives an empty dict, so that it does not keep the whole store from opening."""
    try:
        record = PLAIN.decode(data or b"")
    except TutelaError:
        return {}
    return record if isinstance(record, dict) else {}


def _time(stored: object, default: float) -> float:
    return float(stored) if isinstance(stored, int | float) and math.isfinite(stored) else default
