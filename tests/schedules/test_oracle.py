"""Random expressions against a walk through real time, minute by minute, that shares no code with the product."""

import calendar
import functools
import os
import random
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from tutela import ConfigurationError, Cron

ROUNDS = int(os.environ.get("CRON_ROUNDS", "12"))
MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)
ZONE_YEARS = [
    *[(zone, 2031) for zone in ("America/Chicago", "America/St_Johns", "America/Havana", "America/Santiago")],
    *[(zone, 2031) for zone in ("America/Nuuk", "Europe/Dublin", "Europe/Athens", "Africa/Cairo", "Asia/Beirut")],
    *[(zone, 2031) for zone in ("Australia/Lord_Howe", "Australia/Adelaide", "Pacific/Chatham", "Antarctica/Troll")],
    ("Africa/Casablanca", 2022),
    ("Asia/Pyongyang", 2015),
    ("Asia/Kathmandu", 1985),
    ("Antarctica/Casey", 2018),
    ("Pacific/Apia", 2011),
]


def random_field(chance, low, high, near=None):
    """Return a field's text and its values. They are made together, so that the oracle needs no parser."""

    def value():
        return chance.randint(low, high) if near is None else low + (near - low + chance.randint(-1, 1)) % len(cycle)

    cycle, step = list(range(low, high + 1)), chance.choice([1, 1, 2, 3, 7, 20])
    suffix = f"/{step}" if step > 1 else ""
    match chance.randrange(4):
        case 0:
            return f"*{suffix}", set(cycle[::step])
        case 1:
            first, last = value(), value()
            from_first = (cycle * 2)[first - low :]
            return f"{first}-{last}{suffix}", set(from_first[: from_first.index(last) + 1 : step])
        case _:
            values = [value() for _ in range(chance.randint(1, 3))]
            return ",".join(map(str, values)), set(values)


def random_days(chance, near=None):
    """The last three fields, and a test of a date against them."""
    day_text, days = random_field(chance, 1, 31, near and near.day)
    month_text, months = random_field(chance, 1, 12, near and near.month)
    weekday_text, weekdays = random_field(chance, 0, 6) if chance.random() < 0.6 else ("*", range(7))
    if takes_last := chance.random() < 0.2:
        day_text += ",L"
    combine = all if "*" in (day_text[0], weekday_text[0]) else any

    def matches(day):
        by_day = day.day in days or (takes_last and day.day == calendar.monthrange(day.year, day.month)[1])
        return day.month in months and combine([by_day, day.isoweekday() % 7 in weekdays])

    return f"{day_text} {month_text} {weekday_text}", matches


def walk(readings, matches, follows_real_time):
    latest = readings[0][1]
    for instant, wall in readings[1:]:
        if follows_real_time:
            fires = matches(wall)
        else:  # every wall time is reached once, whether the clocks show it twice or never
            fires = False
            while latest < wall:
                latest += MINUTE
                fires |= matches(latest)
        if fires:
            yield instant


def clock_changes(zone, year):
    days = [datetime(year, 1, 1, tzinfo=UTC) + DAY * n for n in range(366)]
    return [
        day for day, then in pairwise(days) if day.astimezone(zone).utcoffset() != then.astimezone(zone).utcoffset()
    ]


@pytest.mark.parametrize(("name", "year"), ZONE_YEARS)
def test_ticks_around_every_clock_change(name, year):
    zone, chance, compared = ZoneInfo(name), random.Random(name), 0
    for day in clock_changes(zone, year):
        instants = [day + MINUTE * n for n in range(-360, 2 * 1440)]
        readings = [(instant, instant.astimezone(zone).replace(tzinfo=None)) for instant in instants]
        change, wall = next(one for one, other in pairwise(readings) if other[1] - one[1] != MINUTE)
        for _ in range(ROUNDS):
            (minute_text, minutes), (hour_text, hours) = (
                random_field(chance, 0, 59),
                random_field(chance, 0, 23, wall.hour),
            )
            days_text, on_day = random_days(chance, wall) if chance.random() < 0.3 else ("* * *", bool)
            matches = functools.partial(is_at, minutes, hours, on_day)
            if not (expected := list(walk(readings, matches, "*" in (minute_text[0], hour_text[0])))):
                continue
            job = Cron(f"{minute_text} {hour_text} {days_text}", "tick", timezone=name)
            moments = [change + timedelta(seconds=chance.uniform(-7200, 7200)) for _ in range(3)]
            for moment in [instants[0], *moments, *sorted(expected, key=lambda tick: abs(tick - change))[:3]]:
                if following := next((tick for tick in expected if tick > moment), None):
                    assert job.next_after(moment).astimezone(UTC) == following, (job.expression, moment)
                    compared += 1
    assert compared > ROUNDS


def is_at(minutes, hours, on_day, wall):
    return wall.minute in minutes and wall.hour in hours and on_day(wall)


def test_days_over_many_years():
    chance = random.Random(1)
    for _ in range(ROUNDS * 20):
        text, matches = random_days(chance, chance.choice([None, date(2030, 3, 30)]))
        start = date(2090, 1, 1) + DAY * chance.randrange(4000)
        expected = filter(matches, (start + DAY * n for n in range(1, 366 * 130)))
        try:
            job = Cron(f"0 0 {text}", "tick")
        except ConfigurationError:
            assert next(expected, None) is None, text
            continue
        tick = datetime(start.year, start.month, start.day)
        for _ in range(3):
            tick = job.next_after(tick)
            assert tick.date() == next(expected), (text, start)
