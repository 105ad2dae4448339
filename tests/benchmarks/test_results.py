import pytest

from benchmarks.case import TUTELA, Target
from benchmarks.figures import COST, P50, P99, RATE, WrongAnswerError, percentiles, round_trips
from benchmarks.runner.results import Entry, Result, judge, rounded


def entry(figure, *values, **fields):
    return Entry(size=1, rounds=[{figure: value} for value in values], **fields)


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (Target(RATE, 2, 4, ("low", "high")), ("high", 2, "met", "missed")),
        (Target(RATE, 2.1, None, ("high", "absent")), ("high", 2, "missed", None)),
        (Target(COST, 5, 2, ("low", "high")), ("low", 4, "met", "missed")),
        (Target(COST, 39), (None, 40, "missed", None)),
        (Target(RATE, 39), (None, 40, "met", None)),
        (Target(RATE, 1, 2, ("absent", "failed")), (None, None, "not measured", "not measured")),
    ],
)
def test_a_target_is_judged_against_the_best_that_ran(target, expected):
    figure = target.figure
    entries = {
        TUTELA: entry(figure, 1000, 40, 39),
        "low": entry(figure, 10),
        "high": entry(figure, 20),
        "failed": entry(figure, 1, error="in its second round"),
    }
    verdict = judge(target, Result(entries=entries, quick=False, date="", machine="", load=0, versions={}))
    assert (verdict.against, verdict.value, verdict.needed, verdict.goal) == expected


def test_spread_is_half_the_range_and_needs_two_rounds():
    assert entry(RATE, 90, 130, 100).spread(RATE) == 0.2
    assert entry(RATE, 90).spread(RATE) is None
    assert entry(RATE, 0, 0).spread(RATE) is None


def test_percentiles_are_by_nearest_rank():
    assert percentiles(range(200, 0, -1)) == {P50: 100e6, P99: 198e6}
    assert percentiles([3]) == {P50: 3e6, P99: 3e6}


def test_every_round_trip_is_checked():
    with pytest.raises(WrongAnswerError, match="expected 10, got 0"):
        round_trips(10, lambda number: (number + 1) % 10)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (1234567, "1,230,000"), (100, "100"), (99.96, "100"), (1.5, "1.5"), (1 / 30, "0.0333")],
)
def test_figures_have_three_digits(value, text):
    assert rounded(value) == text
