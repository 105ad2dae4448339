from datetime import UTC, datetime, timedelta

import pytest


def test_ticks_are_shown_in_the_zone_across_a_clock_change(tutela):
    done = tutela("cron", "30 2 * * *", "--timezone", "America/New_York", "--after", "2030-03-09", "-n", 3)
    assert done.out.splitlines() == [
        "2030-03-09T02:30:00-05:00  Sat EST",
        "2030-03-10T03:00:00-04:00  Sun EDT",
        "2030-03-11T02:30:00-04:00  Mon EDT",
    ]


def test_a_repeated_hour_is_walked_through_once(tutela):
    done = tutela("cron", "*/30 1 * * *", "--timezone", "America/New_York", "--after", "2030-11-03", "--json")
    assert [tick[11:] for tick in done.json["ticks"]] == [
        *("01:00:00-04:00", "01:30:00-04:00", "01:00:00-05:00", "01:30:00-05:00", "01:00:00-05:00")
    ]


def test_it_starts_from_now_in_utc(tutela):
    before = datetime.now(UTC)
    first = datetime.fromisoformat(tutela("cron", "@hourly", "--json").json["ticks"][0])
    assert before < first <= datetime.now(UTC) + timedelta(hours=1)
    assert first.utcoffset() == timedelta()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["61 * * * *"], "minute"),
        (["* * * * * *"], "Every"),
        (["0 0 30 2 *"], "never"),
        (["@daily", "--timezone", "Europe/Pariss"], "did you mean 'Europe/Paris'"),
        (["@daily", "--after", "noon"], "--after"),
        (["@yearly", "--after", "9999-06-01"], "no tick"),
        (["@daily", "-n", "0"], "--count"),
        (["0", "6", "a.py", "b.py"], "extra argument"),
    ],
)
def test_mistakes(tutela, arguments, words):
    assert words in tutela("cron", *arguments).mistake
