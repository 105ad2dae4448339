"""What users write to have a signal sent later, or again and again."""

from __future__ import annotations

import dataclasses
import zoneinfo
from datetime import UTC, datetime, tzinfo
from typing import TypeAlias

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError
from tutela.core.signal import Signal, as_signal
from tutela.core.text import shorten, suggestion
from tutela.exec.result import Directive
from tutela.schedules import dialect, ticks

DYNAMIC, DECLARED = "dynamic", "declared"
MIN_INTERVAL = 0.001


@dataclasses.dataclass(init=False)
class Schedule(Directive):
    """Send this agent a signal once. Only a durable one survives a crash."""

    delay: float
    signal: Signal
    durable: bool

    def __init__(self, delay: Duration, signal: Signal | str, *, durable: bool = False) -> None:
        self.delay = checks.seconds("delay", delay)
        self.signal = as_signal("what Schedule sends", signal)
        self.durable = checks.flag("durable", durable)


@dataclasses.dataclass(init=False)
class Cron(Directive):
    """A job that ticks by the wall clock. Ticks that were missed are skipped, or with `catch_up` fire as one."""

    expression: str
    signal: Signal
    job_id: str
    timezone: tzinfo
    catch_up: bool

    def __init__(
        self,
        expression: str,
        signal: Signal | str,
        *,
        job_id: str | None = None,
        timezone: str | tzinfo = "UTC",
        catch_up: bool = False,
    ) -> None:
        if not isinstance(expression, str):
            raise checks.bad_option("a cron expression", "text", expression)
        self._calendar = dialect.parse(expression)
        self.expression = expression
        self.signal = as_signal("what Cron sends", signal)
        self.job_id = checks.identifier("job_id", self.signal.type if job_id is None else job_id)
        self.timezone = timezone if isinstance(timezone, tzinfo) else _zone(timezone)
        self.catch_up = checks.flag("catch_up", catch_up)

    def next_after(self, moment: datetime) -> datetime:
        """The first tick strictly after `moment`, in the job's zone. A naive `moment` is read in that zone."""
        if not isinstance(moment, datetime):
            raise checks.bad_option("the moment", "a datetime", moment)
        aware = moment.replace(tzinfo=self.timezone) if moment.tzinfo is None else moment
        try:
            tick = ticks.next_tick(self._calendar, self.timezone, aware.timestamp())
            return datetime.fromtimestamp(tick, self.timezone)
        except (OverflowError, ValueError) as error:
            raise ConfigurationError(f"no tick can be worked out after {moment.isoformat()}: {error}") from error


@dataclasses.dataclass(init=False)
class Every(Directive):
    """A job that ticks by the monotonic clock, without drift."""

    interval: float
    signal: Signal
    job_id: str

    def __init__(self, interval: Duration, signal: Signal | str, *, job_id: str | None = None) -> None:
        self.interval = checks.seconds("interval", interval)
        if not MIN_INTERVAL <= self.interval <= checks.MAX_SECONDS:
            raise checks.bad_option("interval", "from a millisecond to a thousand years", self.interval)
        self.signal = as_signal("what Every sends", signal)
        self.job_id = checks.identifier("job_id", self.signal.type if job_id is None else job_id)


@dataclasses.dataclass
class CronCancel(Directive):
    """End a recurring job. `scope` is "dynamic", "declared" or a plugin's name. An unknown id does nothing."""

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
