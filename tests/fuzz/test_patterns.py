import functools

from tests.fuzz.fuzzing import REFUSED, fuzz, mutated, outcome
from tutela.core.patterns import Pattern

PIECES = [".", "*", "**", ".**", ".*", "a", ".a", " ", "\x00", "\ud800", "é", "\n"]


def pattern_and_type(rng):
    pattern = ".".join(rng.choices(("a", "b", "*", "**"), k=rng.randint(1, 6)))
    signal_type = ".".join(rng.choices(("a", "a", "b", "*", "**", ""), k=rng.randint(1, 7)))
    return mutated(rng, pattern, PIECES), mutated(rng, signal_type, PIECES)[:1000]


def matches_by_definition(wanted, segments):
    @functools.cache
    def rest_matches(place, at):
        if place == len(wanted):
            return at == len(segments)
        if wanted[place] == "**":
            return any(rest_matches(place + 1, later) for later in range(at, len(segments) + 1))
        return at < len(segments) and wanted[place] in ("*", segments[at]) and rest_matches(place + 1, at + 1)

    return rest_matches(0, 0)


def test_a_pattern_that_is_taken_matches_as_defined():
    def check(given):
        text, signal_type = given
        if (pattern := outcome(Pattern, text)) is REFUSED:
            return REFUSED
        wanted, segments = text.split("."), signal_type.split(".")
        matched = pattern.matches(signal_type)
        if len(wanted) + len(segments) < 60:
            assert matched is matches_by_definition(wanted, segments)
        return matched

    fuzz(pattern_and_type, check, quick=3000)
