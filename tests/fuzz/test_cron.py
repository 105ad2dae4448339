from datetime import UTC, datetime, timedelta

from tests.fuzz.fuzzing import REFUSED, fuzz, mutated, outcome
from tutela import Cron

FIELDS = [
    ("*", "0", "59", "*/7", "50-10/3", "1,2"),
    ("*", "2", "22-2", "9-9", "*/23"),
    ("*", "29", "31", "L", "*/30", "30-2", "l,15"),
    ("*", "2", "feb", "NOV-FEB", "*/12", "4,6"),
    ("*", "7", "FRI-MON", "*/7", "0-7/2", "sun"),
]
PIECES = [*"0123456789*,-/ \t\nLRW#?@\x00\ud800²٣İ", "jan", "mon", "@daily", "99999999999999999999"]
ZONES = ["UTC", "America/New_York", "Australia/Lord_Howe", "Pacific/Apia", "Africa/Monrovia", "Europe/Dublin"]
ZONE_PIECES = ["/", "..", "a/", ".", "\x00", "\ud800", "_", "__init__.py", "tzdata.zi"]
EDGES = [datetime.min, datetime.max, datetime(9999, 12, 30), datetime(1, 1, 3, tzinfo=UTC), datetime(2011, 12, 29, 23)]


def job_and_moment(rng):
    expression = " ".join(rng.choice(field) for field in FIELDS) if rng.random() < 0.95 else "@yearly"
    zone = mutated(rng, rng.choice(ZONES), ZONE_PIECES) if rng.random() < 0.01 else rng.choice(ZONES)
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(days=rng.uniform(0, 150 * 365))
    return mutated(rng, expression, PIECES), zone, moment if rng.random() < 0.9 else rng.choice(EDGES)


def test_an_expression_that_is_taken_has_a_next_tick():
    def check(given):
        expression, zone, moment = given
        if (job := outcome(Cron, expression, "tick", timezone=zone)) is REFUSED:
            return REFUSED
        if moment in EDGES:
            return outcome(job.next_after, moment)
        tick = job.next_after(moment)
        assert tick.timestamp() > moment.timestamp()
        assert job.next_after(tick.astimezone(UTC) - timedelta(seconds=1)).timestamp() == tick.timestamp()
        return tick

    fuzz(job_and_moment, check, quick=200)
