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
    made: Reading

    @property
    def monotonic(self) -> float:
        return self.made.monotonic + (self.at - self.made.wall)


def first_plan(spec: Recurring, last: float | None, now: Reading) -> Plan:
    """For a timer that starts. `last` is the job's latest tick, or when it was registered."""
    if isinstance(spec, Every):
        behind = 0 if last is None else max(0.0, now.wall - last)
        return Plan(now.wall + spec.interval - behind % spec.interval, now)
    since = now.wall if last is None else last if spec.catch_up else max(last, now.wall)
    return Plan(ticks.next_tick(spec._calendar, spec.timezone, since), now)


def tick_to_fire(spec: Recurring, plan: Plan, now: Reading) -> float | None:
    """The planned instant of the tick to send now that the alarm has rung, or None if it was missed."""
    stepped = (now.wall - plan.made.wall) - (now.monotonic - plan.made.monotonic)
    if isinstance(spec, Every):
        late = now.monotonic - plan.monotonic
        return None if late > MAX_LATENESS else plan.at + (stepped if abs(stepped) > _CLOCK_NOISE else 0)
    if spec.catch_up:
        return ticks.last_tick(spec._calendar, spec.timezone, plan.at, now.wall)
    late = now.wall - plan.at
    return None if late > MAX_LATENESS or min(late, stepped) > _CLOCK_NOISE else plan.at


def next_plan(spec: Recurring, plan: Plan, now: Reading) -> Plan:
    if isinstance(spec, Cron):
        return Plan(ticks.next_tick(spec._calendar, spec.timezone, max(plan.at, now.wall)), now)
    intervals = max(1, math.floor((now.monotonic - plan.monotonic + _ROUNDING) / spec.interval) + 1)
    stepped = (now.wall - plan.made.wall) - (now.monotonic - plan.made.monotonic)
    # Counted from the plan and not from now, so that lateness never adds up.
    made = plan.made._replace(wall=plan.made.wall + stepped) if abs(stepped) > _CLOCK_NOISE else plan.made
    return Plan(plan.at + (made.wall - plan.made.wall) + intervals * spec.interval, made)
