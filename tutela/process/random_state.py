"""Keeping copies of a random generator from drawing the same numbers, unless the user seeded it.

A generator is copied when a script's function takes it to a worker, and when a worker is forked from the spawner.
"""

from __future__ import annotations

import gc
import importlib
import random
import sys
from collections.abc import Callable
from typing import Any

MODULES = frozenset(
    {
        "random",
        *(f"numpy.random.{name}" for name in ("mtrand", "_generator", "_mt19937", "_pcg64", "_philox", "_sfc64")),
    }
)
"""The modules that define the generators' classes."""

_WORDS, _MIDDLE, _MASK, _TOP_BIT, _TWIST = 624, 397, 0xFFFFFFFF, 0x80000000, 0x9908B0DF
_MAX_TWISTS = 64
"""How far back a `random.Random` is traced to its seed. `random()` twists its state once in 312 draws."""
_LEAST_ENTROPY_BITS = 96


def reduce_generator(value: Any, *, is_variable: bool) -> tuple[Any, ...] | None:
    """Reduce a generator that must not be copied. Return None for any other object.

    A module's shared generator becomes the receiver's own. An unseeded one becomes a new one if it `is_variable` of
    a definition. One that is passed as an argument is copied, since the caller may want exactly its state.
    """
    kind = type(value)
    if kind is random.SystemRandom:  # It has no state, and so refuses to be pickled.
        return kind, ()
    module = "random" if kind.__module__ == "random" else "numpy.random"
    if value is _shared(module):
        return _shared, (module,)
    if not is_variable:
        return None
    if (bits := getattr(value, "_bit_generator", None)) is not None:
        return None if is_seeded(bits) else (_new_numpy_generator, (kind, type(bits)))
    return None if is_seeded(value) else (kind, ())


def prepare_reseeding() -> Callable[[], None]:
    """In the spawner: find the generators that imports have made. Return the function that each fork must call."""
    shared, numpy = _shared("random"), sys.modules.get("numpy.random")
    kinds = {random.Random, *(numpy.BitGenerator.__subclasses__() if numpy else ())}
    found = [each for each in gc.get_objects() if type(each) in kinds and each is not shared]
    unseeded = [each for each in found if not is_seeded(each)]
    shared_state = shared.getstate() if is_seeded(shared) else None

    def reseed() -> None:
        for generator in unseeded:
            generator.__init__()
        if shared_state is not None:  # Python reseeds this one in every fork, even if the user seeded it.
            shared.setstate(shared_state)

    return reseed


def is_seeded(generator: Any) -> bool:
    """Return True if a `random.Random` or a NumPy bit generator was given a seed.

    `random.Random` keeps no record of that, but its state shows it. A seed is repeated to fill the state's 624 words,
    whereas the system's entropy fills each with another value.
    """
    if not isinstance(generator, random.Random):
        return not _has_system_entropy(generator)
    *words, position = generator.getstate()[1]
    never_used = position == _WORDS and words[0] == _TOP_BIT
    for _ in range(1 if never_used else _MAX_TWISTS):
        if len(set(_seed_words(words))) < _WORDS // 2:
            return True
        _untwist(words)
    return False


def _shared(module: str) -> Any:
    """Return the generator behind a module's functions, such as `random.randrange`."""
    return importlib.import_module(module).shuffle.__self__


def _new_numpy_generator(kind: Any, bits: Any) -> Any:
    return kind(bits())


def _has_system_entropy(bits: object) -> bool:
    """Return True if a NumPy bit generator drew its own seed: 128 bits, to which nothing else refers."""
    seeds: Any = getattr(bits, "_seed_seq", None)
    if type(getattr(seeds, "entropy", None)) is not int or seeds.spawn_key:
        return False
    drawn = type(seeds)()
    is_unshared = sys.getrefcount(seeds.entropy) <= sys.getrefcount(drawn.entropy)
    return is_unshared and bool(seeds.entropy.bit_length() > _LEAST_ENTROPY_BITS)


def _seed_words(words: list[int]) -> list[int]:
    """Undo the two passes with which the Mersenne Twister mixes a seed into its state, and return what they added."""
    found, constant, before = [], 19650218, 0
    for index in range(1, _WORDS):
        constant = (1812433253 * (constant ^ constant >> 30) + index) & _MASK
        last = words[index - 1]
        mixed = ((words[index] + index) ^ (last ^ last >> 30) * 1566083941) & _MASK
        found.append((mixed - (constant ^ (before ^ before >> 30) * 1664525)) & _MASK)
        before = mixed
    return found


def _untwist(words: list[int]) -> None:
    """Take a Mersenne Twister's state back by one block of 624 words."""

    def joined(index: int) -> int:
        """Return the top bit of the old word at `index`, with the other bits of the old word after it."""
        value = words[index] ^ words[(index + _MIDDLE) % _WORDS]
        return (value ^ _TWIST) << 1 | 1 if value & _TOP_BIT else value << 1

    for index in reversed(range(_WORDS)):
        words[index] = joined(index) & _TOP_BIT | joined(index - 1) & (_TOP_BIT - 1)
