"""Suspends, steps of the wall clock, and alarms that ring late."""

import pytest

from tests.schedules.recorder import do, heard, times
from tutela import Cron, Every, Schedule
from tutela.schedules import ticks, timing
from tutela.schedules.timing import ClockReading

HOUR, YEAR = 3600, 365 * 86_400


def test_ticks_missed_in_a_suspend_are_skipped(ref, clock):
    do(ref, Cron("@hourly", "tick"))
    clock.jump(5.5 * HOUR)
    assert times(ref) == []
    clock.advance(HOUR)
    assert times(ref) == ["06:00"]


def test_catch_up_fires_once_for_all_of_them(ref, clock):
    do(ref, Cron("@hourly", "tick", catch_up=True))
    clock.jump(5.5 * HOUR)
    clock.advance(HOUR)
    assert times(ref) == ["05:00", "06:00"]


@pytest.mark.parametrize("catch_up", [False, True])
def test_a_step_back_repeats_no_tick(ref, clock, catch_up):
    do(ref, Cron("@hourly", "tick", catch_up=catch_up))
    clock.advance(2.5 * HOUR)
    clock.jump(-2 * HOUR)
    clock.advance(3 * HOUR)
    assert times(ref) == ["01:00", "02:00", "03:00"]


@pytest.mark.parametrize("catch_up", [False, True])
def test_a_step_of_years_is_not_walked_tick_by_tick(ref, clock, monkeypatch, catch_up):
    do(ref, Cron("* * * * *", "tick", catch_up=catch_up))
    asked, next_tick = [], ticks.next_tick
    monkeypatch.setattr(ticks, "next_tick", lambda *given: asked.append(given) or next_tick(*given))
    clock.jump(50 * YEAR + 30)
    assert 0 < len(asked) < 100
    assert times(ref, "%F %R") == ["2079-12-20 00:00"] * catch_up


@pytest.mark.parametrize(("step", "expected"), [(HOUR, ["01:01", "01:02"]), (-HOUR, ["23:01", "23:02"])])
def test_every_keeps_its_pace_and_reports_the_new_wall_time(ref, clock, step, expected):
    do(ref, Every(60, "tick"))
    clock.advance(30)
    clock.jump(step)
    assert f"{ref.jobs()[0].next_at:%H:%M}" == expected[0]
    clock.advance(90)
    assert times(ref) == expected


def test_only_a_durable_schedule_follows_the_wall_clock(ref, clock):
    do(ref, Schedule(60, "fleeting"), Schedule(60, "durable", durable=True))
    clock.jump(HOUR)
    assert heard(ref) == ["durable"]


def test_a_job_runs_through_both_changes_of_the_clocks(ref, clock):
    clock.jump(88 * 86_400)
    do(ref, Cron("30 2 * * *", "tick", timezone="Europe/Madrid"))
    clock.advance(3 * 86_400)
    clock.jump(207 * 86_400 - HOUR)
    clock.advance(3 * 86_400)
    assert times(ref, "%d %R") == ["30 02:30", "31 03:00", "01 02:30", "26 02:30", "27 02:30", "28 02:30"]


@pytest.mark.parametrize("spec", [Cron("@hourly", "tick"), Every(HOUR, "tick")])
@pytest.mark.parametrize(
    ("late", "fired", "following"), [(0, HOUR, 2), (59, HOUR, 2), (61, None, 2), (2.5 * HOUR, None, 4)]
)
@pytest.mark.capped
def test_a_late_alarm_fires_within_a_minute_and_never_shifts_the_next(spec, late, fired, following):
    plan, now = timing.first_plan(spec, None, ClockReading(0, 100)), ClockReading(HOUR + late, 100 + HOUR + late)
    assert timing.tick_to_fire(spec, plan, now) == fired
    assert timing.next_plan(spec, plan, now).at == following * HOUR


def test_a_clock_that_jumps_ahead_and_is_corrected_does_not_silence_a_job(ref, clock):
    do(ref, Cron("@hourly", "tick"))
    clock.advance(1.75 * HOUR)
    clock.jump(YEAR)
    clock.jump(-YEAR - HOUR)
    clock.advance(3 * HOUR)
    assert times(ref, "%Y %R") == ["2030 01:00", "2030 02:00", "2030 03:00"]
