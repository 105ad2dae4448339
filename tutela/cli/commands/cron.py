"""`tutela cron`: print the next ticks of a cron expression."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

import typer

from tutela.cli.options import AsJson
from tutela.cli.render.output import Output
from tutela.core.checks import bad_option
from tutela.schedules.specs import Cron

EXAMPLE = "Example: tutela cron '0 6 * * MON-FRI' --timezone America/New_York"


def cron(
    expression: Annotated[str, typer.Argument(metavar="EXPRESSION", help="Five fields in quotes, or such as @daily.")],
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="A name such as Europe/Paris.")] = "UTC",
    count: Annotated[int, typer.Option("--count", "-n", metavar="N", min=1, max=10_000, help="How many ticks.")] = 5,
    after: Annotated[
        str | None, typer.Option(metavar="TIME", help="Start from this ISO 8601 time, and not from now.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the next ticks of a cron expression."""
    job, moment = Cron(expression, "tick", timezone=timezone), datetime.now(UTC) if after is None else _moment(after)
    ticks = [moment := job.next_after(moment) for _ in range(count)]
    output = Output(as_json=as_json)
    if as_json:
        output.json({"expression": expression, "timezone": timezone, "ticks": [tick.isoformat() for tick in ticks]})
    else:
        output.table([(tick.isoformat(), (f"{tick:%a %Z}", "dim")) for tick in ticks])
    output.flush()


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise bad_option("--after", "a time such as 2030-03-09T12:00 or 2030-03-09T12:00+01:00", text) from None
