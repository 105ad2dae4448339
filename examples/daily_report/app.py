"""A sales report every morning at 06:00 New York time, at most one a day, whatever restarts in between.

    tutela run examples/daily_report/app.py --storage reports.db --follow

demo.py takes it through a few days in a moment.
"""

from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from pydantic import BaseModel

from tutela import Agent, Context, Cron, CronCancel, Emit, Result, Signal

NEW_YORK = ZoneInfo("America/New_York")


class Reports(BaseModel):
    sales: int = 0
    total: Decimal = Decimal(0)
    last_run: date | None = None


# With catch_up, a process that was down at 06:00 sends the report when it is back.
daily = Cron("0 6 * * *", "report.generate", job_id="daily", timezone=NEW_YORK, catch_up=True)
reports = Agent("reports", Reports, schedules=[daily], dedupe=1000)


@reports.on("sale.recorded", timeout=0)
def record(ctx: Context[Reports], amount: Decimal) -> Reports:
    return Reports(sales=ctx.state.sales + 1, total=ctx.state.total + amount)


@reports.on("report.generate", timeout=30)
def generate(ctx: Context[Reports]) -> Result[Reports] | None:
    """A tick's time is the planned instant, so a late report still belongs to its own day."""
    moment = ctx.signal.time or datetime.now(NEW_YORK)  # a signal from a file or over HTTP may have no time
    state, day = ctx.state, moment.astimezone(NEW_YORK).date()
    if state.last_run is not None and day <= state.last_run:  # someone has already asked for it by hand
        return None
    notification = Signal("notification.send", {"text": f"Report of {day}: {state.sales} sold, ${state.total:.2f}"})
    return Result(Reports(sales=0, total=Decimal(0), last_run=day), Emit(notification))


@reports.on("report.cancel", timeout=0)
def cancel() -> Result[None]:
    """A declared job comes from the code, so it is back when the agent next starts."""
    return Result(None, CronCancel("daily", scope="declared"))
