"""`tutela run`: deliver a file of signals to an app's agents."""

from __future__ import annotations

import contextlib
import time
from typing import Annotated

import typer

from tutela.cli.delivery import Delivery
from tutela.cli.failures import Failures
from tutela.cli.interrupts import Interrupted, Interrupts
from tutela.cli.loader import load_app
from tutela.cli.output import FAILED, Output, complain, progress
from tutela.cli.reader import Reader
from tutela.cli.source import Source
from tutela.cli.summary import print_summary
from tutela.instance import Instance

EXAMPLE = "Example: tutela run shop.py --signals orders.jsonl"
CLOSE_TIMEOUT = 5


def run(
    app: Annotated[str, typer.Argument(metavar="APP", help="A Python file or a module's name.")],
    signals: Annotated[
        str,
        typer.Option(metavar="FILE", help="CloudEvents, as JSON Lines or a JSON array. '-' is standard input."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")] = False,
) -> None:
    """Deliver signals to an app's agents, then print each agent's final state and what failed.

    A signal goes to each agent that routes its type, and its subject picks the agent's id.
    """
    output, interrupts = Output(as_json=as_json), Interrupts()
    with Source(signals, interrupts.check) as source, contextlib.closing(Failures()) as failures:
        agents = load_app(app).agents
        with interrupts:
            with Instance("tutela.run", agents=agents) as instance:
                delivery = Delivery(instance, agents, failures, interrupts.check)
                try:
                    _deliver(source, delivery)
                except Interrupted:
                    complain(f"closing within {CLOSE_TIMEOUT} seconds; interrupt again to kill")
                delivery.close(CLOSE_TIMEOUT)
            print_summary(output, delivery, interrupted=bool(interrupts.exit_code))
        raise typer.Exit(interrupts.exit_code or (FAILED if failures.count else 0))


def _deliver(source: Source, delivery: Delivery) -> None:
    began = time.monotonic()

    def describe() -> str:
        fraction = source.fraction_read()
        read = "" if fraction is None else f", {fraction:.0%} read"
        counts = f"{delivery.handled:,} handled, {delivery.failures.count:,} failed, {delivery.in_flight:,} in flight"
        return f"{counts}{read}, {time.monotonic() - began:.0f} s"

    with progress(describe):
        for entry in Reader(source):
            delivery.send(entry)
        delivery.finish()
