"""Cron expressions, with ticks read off a calendar. 1 January 2030 is a Tuesday."""

from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

import pytest

from tutela import ConfigurationError, Cron, CronCancel, Every, Schedule, Signal


def ticks(expression, after, count, zone="UTC"):
    job, moment = Cron(expression, "tick", timezone=zone), datetime.fromisoformat(after)
    return [moment := job.next_after(moment) for _ in range(count)]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("* * * * *", "00:01 00:02 00:03"),
        ("*/25 * * * *", "00:25 00:50 01:00"),
        ("10-40/15 3 * * *", "03:10 03:25 03:40 03:10"),
        ("50/4 0 * * *", "00:50 00:54 00:58 00:50"),
        ("07,3 04 * * *", "04:03 04:07 04:03"),
        ("15 14-14 * * *", "14:15 14:15"),
        ("58-1 5 * * *", "05:00 05:01 05:58 05:59"),
        ("0 21-3/3 * * *", "03:00 21:00 00:00"),
        ("*/90 * * * *", "01:00 02:00"),
        ("\t20 \t 6 * * *  ", "06:20 06:20"),
        ("@HOURLY", "01:00 02:00"),
    ],
)
def test_times_of_day(expression, expected):
    found = ticks(expression, "2030-01-01T00:00Z", len(expected.split()))
    assert " ".join(f"{tick:%H:%M}" for tick in found) == expected


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("@yearly", "2031-01-01 2032-01-01"),
        ("@annually", "2031-01-01 2032-01-01"),
        ("@monthly", "2030-02-01 2030-03-01"),
        ("@weekly", "2030-01-06 2030-01-13"),
        ("@daily", "2030-01-02 2030-01-03"),
        ("@midnight", "2030-01-02 2030-01-03"),
        ("0 0 * * 0", "2030-01-06 2030-01-13"),
        ("0 0 * * 6-7", "2030-01-05 2030-01-06 2030-01-12"),
        ("0 0 * * 0-7", "2030-01-02 2030-01-03"),
        ("0 0 * * sat-Sun", "2030-01-05 2030-01-06 2030-01-12"),
        ("0 0 * * SAT-TUE", "2030-01-05 2030-01-06 2030-01-07 2030-01-08 2030-01-12"),
        ("0 0 5 Dec-feb *", "2030-01-05 2030-02-05 2030-12-05"),
        ("0 0 31 * *", "2030-01-31 2030-03-31 2030-05-31"),
        ("0 0 30-2 2,3 *", "2030-02-01 2030-02-02 2030-03-01 2030-03-02 2030-03-30"),
        ("0 0 l 2 *", "2030-02-28 2031-02-28 2032-02-29"),
        ("0 0 15,L * *", "2030-01-15 2030-01-31 2030-02-15 2030-02-28"),
        ("0 0 30,L 2,3 *", "2030-02-28 2030-03-30 2030-03-31"),
        pytest.param("0 0 10 * mon", "2030-01-07 2030-01-10 2030-01-14", id="either day field"),
        pytest.param("0 0 1-31 * mon", "2030-01-02 2030-01-03", id="a full range is still a restriction"),
        pytest.param("0 0 */10 * fri", "2030-01-11 2030-02-01 2030-03-01", id="both, as the day has a star"),
        pytest.param("0 0 13 * */5", "2030-01-13 2030-09-13 2030-10-13", id="both, as the weekday has a star"),
        pytest.param("0 0 31 4 wed", "2030-04-03 2030-04-10", id="only the weekday can match"),
        pytest.param("0 0 29 2 */7", "2032-02-29 2060-02-29 2088-02-29 2128-02-29", id="a leap day on a Sunday"),
    ],
)
def test_days(expression, expected):
    found = ticks(expression, "2030-01-01T00:00Z", len(expected.split()))
    assert " ".join(f"{tick:%Y-%m-%d}" for tick in found) == expected


@pytest.mark.parametrize(
    ("expression", "zone", "after", "expected"),
    [
        ("20 1 * * *", "Europe/London", "2030-03-30T12:00Z", "31 02:00+0100, 01 01:20+0100"),
        ("0-59/20 1,2 * * *", "Europe/London", "2030-03-31T00:00Z", "31 02:00+0100, 31 02:20+0100"),
        ("*/20 1 * * *", "Europe/London", "2030-03-30T12:00Z", "01 01:00+0100, 01 01:20+0100"),
        ("20 * * * *", "Europe/London", "2030-03-31T00:00Z", "31 00:20+0000, 31 02:20+0100"),
        ("20 1 * * *", "Europe/London", "2030-10-26T12:00Z", "27 01:20+0100, 28 01:20+0000"),
        ("20 1 * * *", "Europe/London", "2030-10-27T01:05Z", "28 01:20+0000"),
        ("20 * * * *", "Europe/London", "2030-10-27T00:00Z", "27 01:20+0100, 27 01:20+0000, 27 02:20+0000"),
        ("@hourly", "Europe/London", "2030-10-26T23:30Z", "27 01:00+0100, 27 01:00+0000"),
        ("10 2 * * *", "Australia/Lord_Howe", "2030-10-05T00:00Z", "06 02:30+1100, 07 02:10+1100"),
        ("40 * * * *", "Australia/Lord_Howe", "2030-04-06T14:00Z", "07 01:40+1100, 07 01:40+1030"),
        ("@daily", "America/Havana", "2030-03-09T12:00Z", "10 01:00-0400, 11 00:00-0400"),
        ("0 9 * * *", "Asia/Kathmandu", "2030-01-01T00:00Z", "01 09:00+0545"),
        ("0 12 * * *", "Pacific/Apia", "2011-12-29T23:00Z", "31 00:00+1400, 31 12:00+1400"),
    ],
)
def test_zones_and_clock_changes(expression, zone, after, expected):
    found = ticks(expression, after, expected.count(",") + 1, zone)
    assert ", ".join(f"{tick:%d %H:%M%z}" for tick in found) == expected


def test_the_next_tick_is_strictly_after():
    job, noon = Cron("0 12 * * *", "tick"), datetime(2030, 1, 1, 12, tzinfo=UTC)
    assert job.next_after(noon - timedelta(microseconds=1)) == noon
    assert job.next_after(noon) == job.next_after(noon + timedelta(microseconds=1)) == noon + timedelta(days=1)


def test_a_naive_time_is_read_in_the_zone_of_the_job():
    assert ticks("0 * * * *", "2030-01-01T08:30", 1, "Asia/Tokyo") == [datetime(2030, 1, 1, tzinfo=UTC)]


class HomeMade(tzinfo):
    def utcoffset(self, _):
        return timedelta(minutes=-90)

    def dst(self, _):
        return timedelta(0)


@pytest.mark.parametrize("zone", [HomeMade(), timezone(timedelta(minutes=-90))])
def test_any_tzinfo_will_do(zone):
    assert ticks("0 6 * * *", "2030-01-01T00:00Z", 1, zone) == [datetime(2030, 1, 1, 7, 30, tzinfo=UTC)]


@pytest.mark.parametrize(
    ("expression", "field", "words"),
    [
        ("", "expression", "0 fields"),
        ("0 6 * *", "expression", "4 fields"),
        ("0 0 6 * * *", "expression", "Every"),
        ("@fortnightly", "expression", "@weekly"),
        ("1," * 600 + "1 * * * *", "expression", "longer"),
        ("60 * * * *", "minute", "0 to 59"),
        ("-1 * * * *", "minute", "'-1'"),
        ("1,,2 * * * *", "minute", "not a value"),
        ("H * * * *", "minute", "'h'"),
        ("\u0663 * * * *", "minute", "not a value"),
        ("* 24 * * *", "hour", "0 to 23"),
        ("* 1-5/0 * * *", "hour", "step of zero"),
        ("* L * * *", "hour", "0 to 23"),
        ("* * 0 * *", "day of month", "1 to 31"),
        ("* * ? * *", "day of month", "'?'"),
        ("* * 15W * *", "day of month", "'15w'"),
        ("0 0 31 apr,jun *", "day of month", "never fire"),
        ("* * * 13 *", "month", "JAN to DEC"),
        ("* * * mon *", "month", "JAN to DEC"),
        ("* * * * 8", "day of week", "0 to 7"),
        ("* * * * fri#2", "day of week", "not a value"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_names_its_field(expression, field, words):
    with pytest.raises(ConfigurationError) as refusal:
        Cron(expression, "tick")
    assert refusal.value.details["field"] == field
    assert field in refusal.value.message and words in refusal.value.message


@pytest.mark.parametrize(
    "zone", ["Mars/Olympus", "", "Europe", "../UTC", "a\0b", "tzdata.zi", "x" * 500, "\ud800"], ids=ascii
)
def test_a_bad_zone_names_its_field(zone):
    with pytest.raises(ConfigurationError, match=r"timezone .* is unknown"):
        Cron("@daily", "tick", timezone=zone)


def test_a_misspelt_zone_gets_a_suggestion():
    with pytest.raises(ConfigurationError, match="did you mean 'Europe/Lisbon'"):
        Cron("@daily", "tick", timezone="Europe/Lisbn")


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Cron(5, "tick"), "cron expression"),
        (lambda: Cron("@daily", 5), "what Cron sends"),
        (lambda: Cron("@daily", "tick", timezone=None), "timezone"),
        (lambda: Cron("@daily", "tick", job_id=""), "job_id"),
        (lambda: Cron("@daily", "tick", job_id="a\0"), "job_id"),
        (lambda: Cron("@daily", "tick", catch_up="yes"), "catch_up"),
        (lambda: Cron("@daily", "tick").next_after(date(2030, 1, 1)), "datetime"),
        (lambda: Cron("@yearly", "tick").next_after(datetime(9999, 6, 1)), "no tick"),
        (lambda: Every(0, "tick"), "interval"),
        (lambda: Every(float("inf"), "tick"), "interval"),
        (lambda: Every("5s", "tick"), "interval"),
        (lambda: Schedule(-1, "tick"), "delay"),
        (lambda: Schedule(float("nan"), "tick"), "delay"),
        (lambda: CronCancel(None), "job_id"),
    ],
)
def test_other_mistakes_are_refused_where_they_are_written(mistake, words):
    with pytest.raises(ConfigurationError, match=words):
        mistake()


def test_the_job_id_defaults_to_the_type_of_the_signal():
    assert Cron("@daily", "report.due").job_id == Every(1, Signal("report.due", {"a": 1})).job_id == "report.due"
