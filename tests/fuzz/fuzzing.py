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
"""The most CPU seconds that one input may take. It is a thousand times what any needs."""
REFUSED = object()


def fuzz(make, check, quick):
    """Check random inputs: `quick` of them, or more if TUTELA_FUZZ_SECONDS is set.

    `make(rng)` returns an input. `check(input)` returns REFUSED if the parser rejected it.
    """
    rng, give_up, refused = random.Random(SEED), time.monotonic() + SECONDS, 0
    for tried in itertools.count(1):
        given, began = make(rng), time.thread_time()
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
    """Return what the parser returns, or REFUSED if it raises a well-formed TutelaError."""
    try:
        return parse(*given, **options)
    except TutelaError as error:
        assert 0 < len(error.message) < 3000
        error.message.encode()
        return REFUSED


def mutated(rng, whole, pieces):
    """Return the text or bytes with up to three slices dropped, repeated, moved or replaced by one of `pieces`."""
    for _ in range(rng.choice((0, 1, 1, 2, 3))):
        start = rng.randint(0, len(whole))
        end = start + rng.choice((0, 1, 1, 2, 8))
        piece, elsewhere = rng.choice(pieces), whole[rng.randint(0, len(whole)) :][:12]
        often = rng.choice((2, 3, 250, 1200))
        patch = rng.choice((piece, piece, piece, piece[:0], elsewhere, piece * often, whole[start:end] * often))
        whole = whole[:start] + patch + whole[end:]
    return whole
