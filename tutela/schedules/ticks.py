"""When a calendar next fires in a zone. Nothing here does I/O.

croniter sees only naive wall time; the zone is resolved here, through nothing but `utcoffset` and `fromutc`, so any
`tzinfo` will do. Instants and wall times are both seconds since 1970.
"""

from __future__ import annotations

import functools
import math
from datetime import datetime, timedelta, tzinfo

from tutela.schedules.dialect import Calendar

_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400
_LONGEST_REPEAT = 3 * 3600


def next_tick(calendar: Calendar, zone: tzinfo, after: float) -> int:
    """Return the first tick strictly after an instant."""
    start = math.floor(after)
    # If the clocks are about to go back, wall times that have already passed will come again.
    wall = start + min(_offset(zone, start), _offset(zone, start + _LONGEST_REPEAT))
    best = None
    while True:
        wall = _next_wall(calendar.alternatives, wall - wall % 60)
        instants = _instants(zone, wall)
        if not calendar.follows_real_time:
            instants = instants[:1] or [_end_of_gap(zone, wall)]
        best = min((each for each in (*instants, best) if each is not None and each > start), default=None)
        if best is not None and instants and instants[0] >= best:
            return best


def last_tick(calendar: Calendar, zone: tzinfo, known: float, now: float) -> float:
    """Return the latest tick up to `now`, given a `known` one. It bisects, so years cost little more than hours."""
    beyond = now
    while (following := next_tick(calendar, zone, known)) <= now:
        middle = (following + beyond) / 2
        if (later := next_tick(calendar, zone, middle)) <= now:
            known = later
        else:
            known, beyond = following, middle
    return known


@functools.lru_cache(maxsize=4096)
def _next_wall(alternatives: tuple[str, ...], wall: int) -> int:
    """Return the first matching wall time after `wall`."""
    from croniter import croniter  # here, since it adds a fifth to the time that `import tutela` takes

    start = _EPOCH + timedelta(seconds=wall)
    found: datetime = min(croniter(each, start, day_or=False).get_next(datetime) for each in alternatives)
    return (found - _EPOCH) // timedelta(seconds=1)


def _offset(zone: tzinfo, instant: int) -> int:
    """Return the zone's offset from UTC at an instant, in seconds."""
    local = datetime.fromtimestamp(instant, zone).replace(tzinfo=None)
    return (local - _EPOCH) // timedelta(seconds=1) - instant


def _instants(zone: tzinfo, wall: int) -> list[int]:
    """Return the instants at which the zone's clocks show this wall time. There are one, two or none."""
    offsets = {_offset(zone, wall - _DAY), _offset(zone, wall + _DAY)}
    return sorted(wall - offset for offset in offsets if _offset(zone, wall - offset) == offset)


def _end_of_gap(zone: tzinfo, wall: int) -> int:
    """Return the instant at which the clocks jump over a wall time that they never show."""
    before, after = wall - _DAY, wall + _DAY
    while after - before > 1:
        middle = (before + after) // 2
        before, after = (before, middle) if middle + _offset(zone, middle) > wall else (middle, after)
    return after
