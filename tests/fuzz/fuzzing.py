"""Seeded inputs for the parsers. Each must give a value or a TutelaError, promptly.

With TUTELA_FUZZ_SECONDS set, each test goes on for that long, from a random seed or from TUTELA_FUZZ_SEED:

    TUTELA_FUZZ_SECONDS=60 pytest -s --timeout 0 tests/fuzz
"""

import itertools
import os
import random
import time

from tutela import TutelaError

SECONDS = float(os.environ.get("TUTELA_FUZZ_SECONDS", 0))
SEED = int(os.environ.get("TUTELA_FUZZ_SEED", random.getrandbits(32) if SECONDS else 0))
STUCK = 5
"""Seconds of CPU for one input, which is a thousand times what any needs."""
REFUSED = object()


def fuzz(make, check, quick):
    """`make(random)` gives an input. `check(input)` returns REFUSED for one that the parser turned down."""
    chance, give_up, refused = random.Random(SEED), time.monotonic() + SECONDS, 0
    for tried in itertools.count(1):
        given, began = make(chance), time.thread_time()
        try:
            refused += check(given) is REFUSED
            assert time.thread_time() - began < STUCK
        except Exception as error:
            error.add_note(f"seed {SEED}, input {tried}: {given!a:.2000}")
            raise
        if tried >= quick and time.monotonic() >= give_up:
            break
    print(f"seed {SEED}: {tried:,} inputs, {refused:,} refused")
    assert refused < tried * 0.95, "hardly any input gets past the first check"


def outcome(parse, *given, **options):
    try:
        return parse(*given, **options)
    except TutelaError as error:
        assert 0 < len(error.message) < 3000
        error.message.encode()
        return REFUSED


def mutated(chance, whole, pieces):
    """Text or bytes with up to three stretches dropped, repeated, moved or replaced by one of `pieces`."""
    for _ in range(chance.choice((0, 1, 1, 2, 3))):
        start = chance.randint(0, len(whole))
        end = start + chance.choice((0, 1, 1, 2, 8))
        piece, elsewhere = chance.choice(pieces), whole[chance.randint(0, len(whole)) :][:12]
        often = chance.choice((2, 3, 250, 1200))
        patch = chance.choice((piece, piece, piece, piece[:0], elsewhere, piece * often, whole[start:end] * often))
        whole = whole[:start] + patch + whole[end:]
    return whole
