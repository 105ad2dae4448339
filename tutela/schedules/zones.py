"""Converts any `tzinfo` to what a store can keep: a zone's name, or a fixed offset in seconds.

This is the only module that reads a private name of dateutil. Without that name it falls back to the offsets.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

_WEEK = 7 * 86_400
_SAMPLES = range(1_767_225_600, 1_767_225_600 + 520 * _WEEK, _WEEK)
"""Each week of the ten years from 2026."""


def as_data(zone: tzinfo) -> str | float | None:
    """Return the zone's name or its fixed offset, or None if its rules exist only as code."""
    if isinstance(zone, ZoneInfo) and zone.key:
        return zone.key
    if isinstance(zone, timezone):
        return zone.utcoffset(None).total_seconds()
    offsets = list(_offsets(zone))
    # pytz keeps the name; dateutil keeps the path of the zone's file.
    name = str(getattr(zone, "zone", None) or getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    with contextlib.suppress(KeyError, ValueError, OSError):
        if name and list(_offsets(ZoneInfo(name))) == offsets:
            return name
    return offsets[0].total_seconds() if len(set(offsets)) == 1 else None


def _offsets(zone: tzinfo) -> Iterator[timedelta]:
    return (datetime.fromtimestamp(instant, zone).utcoffset() or timedelta(0) for instant in _SAMPLES)
