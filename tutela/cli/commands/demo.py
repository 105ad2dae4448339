"""`tutela demo`: an order plan with a saga, drawn as it runs."""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live
from rich.text import Text

from tutela.cli.commands.demo_plan import ORDER, PLAN, warm_up
from tutela.cli.interrupts import Interrupts
from tutela.cli.render.output import FAILED, Output
from tutela.core.checks import bad_option
from tutela.core.errors import Timeout
from tutela.instance import Instance
from tutela.workflows.run import Run
from tutela.workflows.snapshot import RunSnapshot, StepSnapshot
from tutela.workflows.status import StepStatus

EXAMPLE = "Example: tutela demo --timeout 50"

_DURATION = re.compile(r"(\d+\.?\d*|\.\d+) ?(ms|s|m|)", re.ASCII | re.IGNORECASE)
_SECONDS_IN = {"": 0.001, "ms": 0.001, "s": 1, "m": 60}
_REDRAW_EVERY = 0.04
_TIME_PER_COLUMN, _BAR_COLUMNS = timedelta(milliseconds=10), 40
_STYLES = {
    "pending": "dim",
    "running": "cyan",
    "success": "green",
    "compensated": "magenta",
    "timed_out": "yellow",
    "cancelled": "yellow",
}


def demo(
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="The run's deadline: milliseconds, or with a unit, as in 2s.")
    ] = "10s",
    as_json: Annotated[bool, typer.Option("--json", help="Print the run's last snapshot as JSON.")] = False,
) -> None:
    """Run an order plan: validate, then charge and reserve in parallel, then notify.

    It takes about 350 ms. With a shorter deadline, running steps finish, the rest time out, and a saga undoes all
    that succeeded.
    """
    deadline, output = parse_duration(timeout), Output(as_json=as_json)
    with Interrupts() as interrupts, Instance("tutela.demo", max_workers=2) as shop:
        warm_up(shop)
        if not as_json:
            output.line(f"Order {ORDER['order_id']}, as a saga with a deadline of {deadline * 1000:,.10g} ms")
        with _drawing(shown=not as_json and sys.stdout.isatty()) as draw:
            snapshot = _follow(shop.start(PLAN, ORDER, deadline=deadline), interrupts, draw)
        if as_json:
            output.json(snapshot.to_dict())
        else:
            _summarise(output, snapshot, deadline)
        output.flush()
    raise typer.Exit(interrupts.exit_code or (0 if snapshot.status == "success" else FAILED))


def parse_duration(text: str) -> float:
    """Convert `--timeout` to seconds. A number without a unit is in milliseconds."""
    if (found := _DURATION.fullmatch(text.strip())) is None:
        raise bad_option("--timeout", "milliseconds, or a duration such as 250ms or 2s", text)
    return float(found[1]) * _SECONDS_IN[found[2].lower()]


def _follow(run: Run, interrupts: Interrupts, draw: Callable[[RunSnapshot], None]) -> RunSnapshot:
    """Draw the run until it ends, cancelling it on an interrupt, and return its last snapshot."""
    while not (snapshot := run.snapshot()).done:
        draw(snapshot)
        if interrupts.exit_code:
            run.cancel()
        with contextlib.suppress(Timeout):
            run.wait(_REDRAW_EVERY)
    draw(snapshot)
    return snapshot


@contextlib.contextmanager
def _drawing(*, shown: bool) -> Iterator[Callable[[RunSnapshot], None]]:
    """Yield a function that redraws the board, or that does nothing if the board is not shown."""
    if not shown:
        yield lambda _: None
        return
    console = Console(highlight=False)
    block = "#" if console.options.ascii_only else "\N{LOWER SEVEN EIGHTHS BLOCK}"
    with Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty()) as live:
        console.show_cursor()  # Keep it visible: a killed process could not restore it.
        yield lambda snapshot: live.update(_board(snapshot, block), refresh=True)


def _board(snapshot: RunSnapshot, block: str) -> Text:
    """Draw a row for each step, with a bar for the time during which it ran."""
    now = datetime.now(UTC)
    origin = snapshot.steps["validate"].started_at or now
    board = Text(f"\n  The run is {snapshot.status}\n", no_wrap=True, overflow="crop")
    for step in snapshot.steps.values():
        board.append(f"  {step.name:<10}")
        board.append(f"{step.status:<13}", _style(step.status))
        if step.started_at is not None:
            first, last = (
                (moment - origin) // _TIME_PER_COLUMN for moment in (step.started_at, step.finished_at or now)
            )
            board.append((" " * first + block * max(1, last - first))[:_BAR_COLUMNS], _style(step.status))
        elif step.waiting_for:
            board.append(f"waits for {' and '.join(step.waiting_for)}", "dim")
        board.append("\n")
    return board


def _summarise(output: Output, snapshot: RunSnapshot, deadline: float) -> None:
    for elapsed, name, status, note in sorted(_events(snapshot, deadline), key=lambda event: event[0]):
        output.line(f"{elapsed * 1000:7,.0f} ms  {name:<10}", (status, _style(status)), note)
    output.line()
    output.line("Result: ", (snapshot.status.upper(), f"bold {_style(snapshot.status)}"))
    output.line("Steps: ", ", ".join(f"{step.name} {step.status}" for step in snapshot.steps.values()))
    output.line("Trace: ", snapshot.trace_id)


def _events(snapshot: RunSnapshot, deadline: float) -> Iterator[tuple[float, str, str, str]]:
    """Yield each event of the run as: seconds since the start, the step, its new status, and a note."""
    origin = snapshot.steps["validate"].started_at

    def elapsed(moment: datetime) -> float:
        return (moment - (origin or moment)).total_seconds()

    for entry in snapshot.history:
        if entry.started_at is not None:
            yield elapsed(entry.started_at), entry.name, "running", ""
        if entry.finished_at is not None:
            yield elapsed(entry.finished_at), entry.name, entry.status, _note(entry)
    if snapshot.status == "timed_out":
        yield deadline, "deadline", "passed", ""
        for step in snapshot.steps.values():
            if step.started_at is None:
                yield deadline, step.name, step.status, " (never started)"


def _note(entry: StepSnapshot) -> str:
    if entry.error is not None:
        return f" ({entry.error.message})"
    return f" (undo: {entry.action})" if entry.status == StepStatus.COMPENSATED else ""


def _style(status: str) -> str:
    return _STYLES.get(status, "red")
