"""`tutela runs`: list a store's runs, or show one."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from tutela.cli.loader import load_app
from tutela.cli.options import AsJson
from tutela.cli.render.output import FAILED, Output, counted, print_error
from tutela.cli.render.run_report import print_run, status_of, when
from tutela.cli.stores import InstanceName, Storage, stored_runs
from tutela.core.checks import one_of
from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.jsonable import jsonable
from tutela.core.text import shorten
from tutela.inspection.stored_runs import StoredRuns
from tutela.workflows.snapshot import RunSnapshot
from tutela.workflows.status import RunStatus

EXAMPLE = "Example: tutela runs --storage shop.db --status suspended"
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


def runs(
    run_id: Annotated[str | None, typer.Argument(metavar="[RUN]", help="Show this run's steps and requests.")] = None,
    storage: Storage = None,
    instance: InstanceName = None,
    status: Annotated[
        str | None, typer.Option("--status", metavar="STATUS", help="List only these, such as 'suspended'.")
    ] = None,
    app: Annotated[
        str | None, typer.Option("--app", metavar="APP", help="Show the runs that do not fit this app as blocked.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the runs in a store, or show one. It only reads, so the program may be running."""
    if status == RunStatus.BLOCKED and app is None:
        raise ConfigurationError("a store does not know which runs are blocked; name the code with --app APP")
    if status is not None:
        one_of("--status", status, [each.value for each in RunStatus])
    with stored_runs(storage, instance) as stored:
        if app is not None:
            stored.check_against(load_app(app).workflows)
        if run_id is not None:
            snapshot = stored.get(run_id)
            print_run(Output(as_json=as_json), snapshot)
            return
        output, unreadable = Output(as_json=as_json), list[str]()
        found = _readable(stored, status, unreadable)
        if as_json:
            output.json({"instance": stored.instance, "runs": map(_as_data, found)})
        else:
            dated = [(_updated(run) or _LONG_AGO, _as_row(run)) for run in found]
            rows = [row for _, row in sorted(dated, key=lambda pair: pair[0])]
            heading = [(title, "bold") for title in ("RUN", "WORKFLOW", "STATUS", "UPDATED", "")]
            output.table([heading, *rows] if rows else [])
            output.line(f"{counted(len(rows), f'{status} run' if status else 'run')} in instance {stored.instance!r}")
        output.flush()
    raise typer.Exit(FAILED if unreadable else 0)


def _readable(stored: StoredRuns, status: str | None, unreadable: list[str]) -> Iterator[RunSnapshot]:
    """Yield the runs with that status. A run that cannot be read is reported, and its id added to `unreadable`."""
    for run_id in stored.ids(status) if status and status != RunStatus.BLOCKED else stored.ids():
        try:
            run = stored.find(run_id)
        except StorageError as error:
            print_error(error.message)
            unreadable.append(run_id)
            continue
        if run is not None and status in (None, run.status):  # The status may have changed since the listing.
            yield run


def _updated(run: RunSnapshot) -> datetime | None:
    """Return the last time at which one of the run's steps started or finished."""
    moments = (moment for step in run.steps.values() for moment in (step.started_at, step.finished_at) if moment)
    return max(moments, default=None)


def _as_data(run: RunSnapshot) -> Any:
    names = ("id", "workflow", "status", "undo_failed", "current", "requests", "error")
    fields = {name: getattr(run, name) for name in names}
    return jsonable({**fields, "updated_at": _updated(run)})


def _as_row(run: RunSnapshot) -> list[str | tuple[str, str]]:
    if run.error is not None:
        note = f"{run.error.type}: {run.error.message}"
    elif run.requests:
        note = "; ".join(f"{request.step}: {request.prompt}" for request in run.requests)
    else:
        note = "" if run.done else run.current or ""
    return [run.id, run.workflow, status_of(run), when(_updated(run)), shorten(note, 80)]
