"""A job's decisions: which tick is next, and whether a late one still fires. Nothing here does I/O."""

from __future__ import annotations

import math
from typing import NamedTuple

from tutela.schedules import dialect, ticks
from tutela.schedules.specs import Cron, Every, Recurring

MAX_LATENESS = 60.0
"""Seconds after which a late tick counts as missed. A busy process is less late than this; a paused one is more."""
_CLOCK_NOISE = 1.0
_ROUNDING = 1e-5


class ClockReading(NamedTuple):
    """Both clocks, read at one moment."""

    wall: float
    monotonic: float


class TickPlan(NamedTuple):
    """When a job's next tick is due."""

    at: float
    """The planned instant, by the wall clock."""
    origin: ClockReading
    """When a `Cron` tick was planned, or the moment that an `Every` counts from."""
    number: int = 0
    """Which tick of an `Every` this is. Multiplying the interval by it keeps lateness and rounding from adding up."""


def first_plan(spec: Recurring, last: float | None, now: ClockReading) -> TickPlan:
    """Plan the first tick of a timer that is starting. `last` is the job's latest tick, or when it was registered."""
    if isinstance(spec, Every):
        passed = 0 if last is None else (max(0.0, now.wall - last) + _ROUNDING) % spec.interval - _ROUNDING
        return _nth_plan(spec, ClockReading(now.wall - passed, now.monotonic - passed), 1)
    since = now.wall if last is None else last if spec.catch_up else max(last, now.wall)
    return TickPlan(ticks.next_tick(dialect.parse(spec.expression), spec.timezone, since), now)


def time_left(spec: Every, plan: TickPlan, monotonic: float) -> float:
    """Return the seconds until the planned tick, by the monotonic clock."""
    return plan.origin.monotonic + plan.number * spec.interval - monotonic


def planned_instant(spec: Recurring, plan: TickPlan, now: ClockReading) -> float:
    """Return when the tick is due, by the wall clock as it is now set."""
    return plan.at + _wall_clock_shift(plan, now) if isinstance(spec, Every) else plan.at


def wall_clock_jumped_ahead(spec: Recurring, plan: TickPlan, now: ClockReading) -> bool:
    """Return whether the wall clock has jumped ahead since a `Cron` tick was planned.

    If the jump is later corrected, a plan made now would wait until that date came again, so it must be rechecked.
    """
    return isinstance(spec, Cron) and _wall_clock_shift(plan, now) > 0


def is_early(spec: Recurring, plan: TickPlan, now: ClockReading) -> bool:
    """Return whether a `Cron` alarm went off before its tick is due, as after the wall clock was set back."""
    return isinstance(spec, Cron) and now.wall < plan.at - _ROUNDING


def tick_to_fire(spec: Recurring, plan: TickPlan, now: ClockReading) -> float | None:
    """Return the planned instant of the tick to send now that the alarm has gone off, or None if it was missed."""
    if isinstance(spec, Every):
        return None if -time_left(spec, plan, now.monotonic) > MAX_LATENESS else planned_instant(spec, plan, now)
    if spec.catch_up:
        return ticks.last_tick(dialect.parse(spec.expression), spec.timezone, plan.at, now.wall)
    late = now.wall - plan.at
    return None if late > MAX_LATENESS or min(late, _wall_clock_shift(plan, now)) > _CLOCK_NOISE else plan.at


def next_plan(spec: Recurring, plan: TickPlan, now: ClockReading) -> TickPlan:
    """Plan the tick after `plan`, skipping any that are already past."""
    if isinstance(spec, Cron):
        return TickPlan(ticks.next_tick(dialect.parse(spec.expression), spec.timezone, max(plan.at, now.wall)), now)
    passed = math.floor((now.monotonic - plan.origin.monotonic + _ROUNDING) / spec.interval)
    origin = plan.origin._replace(wall=plan.origin.wall + _wall_clock_shift(plan, now))
    return _nth_plan(spec, origin, max(plan.number, passed) + 1)


def _nth_plan(spec: Every, origin: ClockReading, number: int) -> TickPlan:
    return TickPlan(origin.wall + number * spec.interval, origin, number)


def _wall_clock_shift(plan: TickPlan, now: ClockReading) -> float:
    """Return how far the wall clock has moved against the monotonic one, through a suspend or by being set."""
    shift = (now.wall - plan.origin.wall) - (now.monotonic - plan.origin.monotonic)
    return shift if abs(shift) > _CLOCK_NOISE else 0
