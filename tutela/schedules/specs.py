"""What users write to have a signal sent later, or again and again."""

from __future__ import annotations

import dataclasses
import zoneinfo
from datetime import UTC, datetime, tzinfo
from typing import Literal, TypeAlias

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError
from tutela.core.signal import Signal, as_signal
from tutela.core.text import shorten, suggestion
from tutela.exec.result import Directive
from tutela.schedules import dialect, ticks

DYNAMIC, DECLARED = "dynamic", "declared"
MIN_INTERVAL = 0.001

Overlap: TypeAlias = Literal["queue", "skip"]


@dataclasses.dataclass(init=False)
class Schedule(Directive):
    """A directive that sends this agent a signal once, after a delay.

    Args:
        delay: Seconds or a `timedelta`.
        signal: A `Signal`, or just its type.
        durable: True stores the timer, so that it survives a crash. If it came due meanwhile, it fires at once.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    delay: float
    signal: Signal
    durable: bool

    def __init__(self, delay: Duration, signal: Signal | str, *, durable: bool = False) -> None:
        self.delay = checks.seconds("delay", delay)
        self.signal = as_signal("what Schedule sends", signal)
        self.durable = checks.flag("durable", durable)


@dataclasses.dataclass(init=False)
class Cron(Directive):
    """A job that ticks by the wall clock. Return it as a directive, or list it in an agent's `schedules`.

    Args:
        expression: Five cron fields in Debian's dialect, or an alias such as "@daily".
        signal: What each tick sends: a `Signal`, or just its type.
        job_id: The job's id. The default is the signal's type. Registering a dynamic id again replaces that job.
        timezone: A name such as "Europe/Paris", or a `tzinfo`.
        catch_up: True fires one tick for all those that were missed. By default they are skipped.
        overlap: "skip" sends no tick while the last is still queued or in its turn. By default ticks queue up.

    Raises:
        ConfigurationError: An argument is not valid, or the expression can never fire.
    """

    expression: str
    signal: Signal
    job_id: str
    timezone: tzinfo
    catch_up: bool
    overlap: Overlap

    def __init__(
        self,
        expression: str,
        signal: Signal | str,
        *,
        job_id: str | None = None,
        timezone: str | tzinfo = "UTC",
        catch_up: bool = False,
        overlap: Overlap = "queue",
    ) -> None:
        if not isinstance(expression, str):
            raise checks.bad_option("a cron expression", "text", expression)
        dialect.parse(expression)  # raises for a bad expression, and caches a good one
        self.expression = expression
        self.signal = as_signal("what Cron sends", signal)
        self.job_id = checks.identifier("job_id", self.signal.type if job_id is None else job_id)
        self.timezone = timezone if isinstance(timezone, tzinfo) else _zone(timezone)
        self.catch_up = checks.flag("catch_up", catch_up)
        self.overlap = checks.one_of("overlap", overlap, ("queue", "skip"))

    def next_after(self, moment: datetime) -> datetime:
        """Return the first tick strictly after a moment.

        Args:
            moment: A `datetime`. A naive one is read in the job's zone.

        Returns:
            The tick, in the job's zone.

        Raises:
            ConfigurationError: `moment` is not a `datetime`, or the tick would be beyond the calendar.
        """
        if not isinstance(moment, datetime):
            raise checks.bad_option("the moment", "a datetime", moment)
        aware = moment.replace(tzinfo=self.timezone) if moment.tzinfo is None else moment
        try:
            tick = ticks.next_tick(dialect.parse(self.expression), self.timezone, aware.timestamp())
            return datetime.fromtimestamp(tick, self.timezone)
        except (OverflowError, ValueError) as error:
            raise ConfigurationError(f"no tick can be worked out after {moment.isoformat()}: {error}") from error


@dataclasses.dataclass(init=False)
class Every(Directive):
    """A job that ticks at an interval by the monotonic clock, without drift. The first tick is one interval away.

    Args:
        interval: Seconds or a `timedelta`, from a millisecond to a thousand years.
        signal: What each tick sends: a `Signal`, or just its type.
        job_id: The job's id. The default is the signal's type. Registering a dynamic id again replaces that job.
        overlap: "skip" sends no tick while the last is still queued or in its turn. By default ticks queue up.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    interval: float
    signal: Signal
    job_id: str
    overlap: Overlap

    def __init__(
        self, interval: Duration, signal: Signal | str, *, job_id: str | None = None, overlap: Overlap = "queue"
    ) -> None:
        self.overlap = checks.one_of("overlap", overlap, ("queue", "skip"))
        self.interval = checks.seconds("interval", interval)
        if not MIN_INTERVAL <= self.interval <= checks.MAX_SECONDS:
            raise checks.bad_option("interval", "from a millisecond to a thousand years", self.interval)
        self.signal = as_signal("what Every sends", signal)
        self.job_id = checks.identifier("job_id", self.signal.type if job_id is None else job_id)


@dataclasses.dataclass
class CronCancel(Directive):
    """A directive that ends a `Cron` or `Every` job, and drops its queued ticks.

    Args:
        job_id: The job's id. An unknown id does nothing.
        scope: Where the job came from: "dynamic" for a directive, "declared" for the agent's `schedules`, or a plugin's
            name.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    job_id: str
    scope: str = dataclasses.field(default=DYNAMIC, kw_only=True)

    def __post_init__(self) -> None:
        checks.identifier("job_id", self.job_id)
        checks.identifier("scope", self.scope)


Recurring: TypeAlias = Cron | Every


def _zone(name: object) -> tzinfo:
    if not isinstance(name, str):
        raise checks.bad_option("timezone", "a name such as 'Europe/Paris', or a tzinfo", name)
    if name == "UTC":
        return UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError, ImportError, RecursionError):
        hint = suggestion(name, zoneinfo.available_timezones())
        raise ConfigurationError(f"timezone {shorten(name, 60)!r} is unknown{hint}", {"field": "timezone"}) from None
