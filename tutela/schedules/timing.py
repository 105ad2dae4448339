"""A job's decisions: which tick is next, and whether a late one still fires. Nothing here does I/O."""

from __future__ import annotations

import math
from typing import NamedTuple

from tutela.schedules import ticks
from tutela.schedules.specs import Cron, Every, Recurring

MAX_LATENESS = 60.0
"""Seconds. A busy process delivers late; one that is later than this was paused, and has missed the tick."""
_CLOCK_NOISE = 1.0
_ROUNDING = 1e-5


class Reading(NamedTuple):
    wall: float
    monotonic: float


class Plan(NamedTuple):
    at: float
    """The planned instant, by the wall clock."""
    origin: Reading
    """Both clocks at one moment: when a `Cron` was planned, or where an `Every` counts from."""
    number: int = 0
    """Of an `Every`'s tick. Multiplying by it keeps lateness and rounding from adding up."""


def first_plan(spec: Recurring, last: float | None, now: Reading) -> Plan:
    """For a timer that starts. `last` is the job's latest tick, or when it was registered."""
    if isinstance(spec, Every):
        passed = 0 if last is None else (max(0.0, now.wall - last) + _ROUNDING) % spec.interval - _ROUNDING
        return _numbered(spec, Reading(now.wall - passed, now.monotonic - passed), 1)
    since = now.wall if last is None else last if spec.catch_up else max(last, now.wall)
    return Plan(ticks.next_tick(spec._calendar, spec.timezone, since), now)


def time_left(spec: Every, plan: Plan, monotonic: float) -> float:
    return plan.origin.monotonic + plan.number * spec.interval - monotonic


def planned_instant(spec: Recurring, plan: Plan, now: Reading) -> float:
    """By the wall clock as it now stands."""
    return plan.at + _step(plan, now) if isinstance(spec, Every) else plan.at


def doubts_the_clock(spec: Recurring, plan: Plan, now: Reading) -> bool:
    """The wall clock has leapt ahead. If that is put right, a plan made now would wait until that date came again."""
    return isinstance(spec, Cron) and _step(plan, now) > 0


def is_early(spec: Recurring, plan: Plan, now: Reading) -> bool:
    return isinstance(spec, Cron) and now.wall < plan.at - _ROUNDING


def tick_to_fire(spec: Recurring, plan: Plan, now: Reading) -> float | None:
    """The planned instant of the tick to send now that the alarm has rung, or None if it was missed."""
    if isinstance(spec, Every):
        return None if -time_left(spec, plan, now.monotonic) > MAX_LATENESS else planned_instant(spec, plan, now)
    if spec.catch_up:
        return ticks.last_tick(spec._calendar, spec.timezone, plan.at, now.wall)
    late = now.wall - plan.at
    return None if late > MAX_LATENESS or min(late, _step(plan, now)) > _CLOCK_NOISE else plan.at


def next_plan(spec: Recurring, plan: Plan, now: Reading) -> Plan:
    if isinstance(spec, Cron):
        return Plan(ticks.next_tick(spec._calendar, spec.timezone, max(plan.at, now.wall)), now)
    passed = math.floor((now.monotonic - plan.origin.monotonic + _ROUNDING) / spec.interval)
    origin = plan.origin._replace(wall=plan.origin.wall + _step(plan, now))
    return _numbered(spec, origin, max(plan.number, passed) + 1)


def _numbered(spec: Every, origin: Reading, number: int) -> Plan:
    return Plan(origin.wall + number * spec.interval, origin, number)


def _step(plan: Plan, now: Reading) -> float:
    """How far the wall clock has moved by itself, through a suspend or by being set."""
    step = (now.wall - plan.origin.wall) - (now.monotonic - plan.origin.monotonic)
    return step if abs(step) > _CLOCK_NOISE else 0
