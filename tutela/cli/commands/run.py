"""`tutela run`: deliver a file of signals to an app's agents."""

from __future__ import annotations

import contextlib
import os
import time
from typing import Annotated

import typer

from tutela.cli.interrupts import CLOSE_TIMEOUT, CLOSING, Interrupted, Interrupts
from tutela.cli.loader import load_app
from tutela.cli.options import AppName, AsJson
from tutela.cli.render.output import FAILED, Output, print_error, progress
from tutela.cli.render.summary import print_summary
from tutela.cli.signal_file.decode import Source
from tutela.cli.signal_file.failures import Failures
from tutela.cli.signal_file.parse import Reader
from tutela.cli.signal_file.send import Delivery
from tutela.cli.stores import ClusterAddress, InstanceName, Storage, instance_name, open_instance
from tutela.core.errors import ConfigurationError

EXAMPLE = "Example: tutela run shop.py --signals orders.jsonl"


def run(
    app: AppName,
    signals: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="CloudEvents, as JSON Lines or a JSON array. '-' is standard input."),
    ] = None,
    storage: Storage = None,
    instance: InstanceName = None,
    cluster: ClusterAddress = None,
    follow: Annotated[bool, typer.Option("--follow", help="Stay up for schedules and runs, until Ctrl-C.")] = False,
    as_json: AsJson = False,
) -> None:
    """Deliver signals to an app's agents, then print each agent's final state and what failed.

    A signal goes to each agent that routes its type, and its subject picks the agent's id.
    """
    if signals is None and not follow:
        raise ConfigurationError("there is nothing to do: give --signals FILE, --follow, or both")
    output, interrupts = Output(as_json=as_json), Interrupts()
    with (
        Source(os.devnull if signals is None else signals, interrupts.check) as source,
        contextlib.closing(Failures()) as failures,
    ):
        loaded = load_app(app)
        if signals is not None and not loaded.agents:
            raise ConfigurationError(
                f"app {app!r} has no Agent to take signals; a workflow becomes one with Agent(name, strategy=...)"
            )
        name = instance_name(storage, instance)
        with interrupts:
            with open_instance(name, loaded.definitions, storage, cluster) as opened:
                delivery = Delivery(opened, loaded.agents, failures, interrupts.check)
                try:
                    if follow:
                        loaded.start_scheduled(opened)
                    _deliver(source, delivery, finish=not follow)
                    if follow:
                        print_error("following schedules and runs; interrupt to stop")
                        interrupts.wait()
                except Interrupted:
                    print_error(CLOSING)
                delivery.close(CLOSE_TIMEOUT)
            print_summary(output, delivery, interrupted=bool(interrupts.exit_code))
        raise typer.Exit(interrupts.exit_code or (FAILED if failures.count else 0))


def _deliver(source: Source, delivery: Delivery, *, finish: bool) -> None:
    """Send every signal in the file while showing progress. With `finish`, also wait for the work that follows."""
    began = time.monotonic()

    def describe() -> str:
        fraction = source.fraction_read()
        read = "" if fraction is None else f", {fraction:.0%} read"
        counts = f"{delivery.handled:,} handled, {delivery.failures.count:,} failed, {delivery.in_flight:,} in flight"
        return f"{counts}{read}, {time.monotonic() - began:.0f} s"

    with progress(describe):
        for entry in Reader(source):
            delivery.send(entry)
        if finish:
            delivery.finish()
