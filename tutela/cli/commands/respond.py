"""`tutela respond`: answer an approval request, and continue its run."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from tutela.cli.interrupts import CLOSE_TIMEOUT, CLOSING, POLL_INTERVAL, Interrupted, Interrupts
from tutela.cli.loader import load_app
from tutela.cli.options import AppName, AsJson
from tutela.cli.render.output import FAILED, Output, print_error, progress
from tutela.cli.render.run_report import print_run
from tutela.cli.stores import InstanceName, Storage, stored_runs
from tutela.core import strict_json
from tutela.core.codec import MAX_DEPTH
from tutela.core.errors import ConfigurationError, InvalidInputError, Timeout
from tutela.core.text import listing
from tutela.instance import Instance
from tutela.workflows.run import Run
from tutela.workflows.snapshot import RunSnapshot

EXAMPLE = "Example: tutela respond shop.py rel-21 approved --storage shop.db"


def respond(
    app: AppName,
    run_id: Annotated[str, typer.Argument(metavar="RUN", help="The run's id.")],
    response: Annotated[str, typer.Argument(metavar="RESPONSE", help="One of the request's allowed responses.")],
    storage: Storage = None,
    instance: InstanceName = None,
    request: Annotated[
        str | None, typer.Option(metavar="ID", help="The request's id or step. Needed only if several are open.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="JSON", help="The data that goes with the answer.")] = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Who answers. It is stored with the run.")] = None,
    as_json: AsJson = False,
) -> None:
    """Answer an approval request, and carry its run on until it ends or needs something more."""
    answer_data = _parsed(data)
    with stored_runs(storage, instance) as stored:
        name, before = stored.instance, stored.get(run_id)
    request_id = _request_id(before, request)
    output, loaded = Output(as_json=as_json), load_app(app)
    if before.workflow not in (names := [workflow.name for workflow in loaded.workflows]):
        raise ConfigurationError(
            f"run {run_id!r} is of workflow {before.workflow!r}, and app {app!r} has only these: {listing(names)}"
        )
    with Interrupts() as interrupts:
        with loaded.own_instance(name) or Instance(name, agents=loaded.definitions, storage=storage) as opened:
            if (run := opened.find_run(run_id)) is None:
                raise ConfigurationError(f"instance {name!r}, as app {app!r} opens it, has no run {run_id!r}")
            try:
                run.respond(request_id, response, answer_data, by=by)
            except InvalidInputError as error:
                raise ConfigurationError(error.message) from None
            try:
                _wait_for_run(run, interrupts)
            except Interrupted:
                print_error(f"the answer is stored; {CLOSING}")
                opened.close(CLOSE_TIMEOUT)
        with stored_runs(storage, name) as stored:
            print_run(output, after := stored.get(run_id))
    raise typer.Exit(interrupts.exit_code or (FAILED if after.done and after.status != "success" else 0))


def _parsed(data: str | None) -> Any:
    try:
        return None if data is None else strict_json.parse(data, MAX_DEPTH)
    except ValueError as error:
        raise ConfigurationError(f"--data is not valid JSON: {error}") from None


def _request_id(run: RunSnapshot, given: str | None) -> str:
    """Choose the request to answer. An id that is not open is returned as given, as it may repeat an earlier answer."""
    matching = [request for request in run.requests if given in (None, request.id, request.step)]
    if len(matching) == 1:
        return matching[0].id
    if matching:
        choices = listing(f"{request.id} at {request.step}" for request in matching)
        raise ConfigurationError(f"run {run.id!r} has the open requests {choices}; pick one with --request")
    if given is None:
        raise ConfigurationError(f"run {run.id!r} has no open request; its status is {run.status}")
    return given


def _wait_for_run(run: Run, interrupts: Interrupts) -> None:
    """Wait until the run ends or needs more input, checking for an interrupt meanwhile."""
    with progress(lambda: f"carrying on run {run.id}"):
        while True:
            interrupts.check()
            try:
                run.wait(4 * POLL_INTERVAL)
            except Timeout:
                continue
            return
