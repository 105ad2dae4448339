import random

import numpy
import pytest

from tests.worker_support.marks import output_of
from tutela.process.random_state import is_seeded


@pytest.mark.parametrize("draws", [0, 1, 313, 5000])
@pytest.mark.parametrize("seed", [None, 0, 42, 2**200, "a phrase", 1.5])
def test_a_generators_state_shows_whether_it_was_seeded(seed, draws):
    generator = random.Random(seed)
    for _ in range(draws):
        generator.random()
    assert is_seeded(generator) == (seed is not None)


def test_a_numpy_seed_counts_however_long():
    seeds = [0, [1, 2], 2**127 + 5, *numpy.random.SeedSequence().spawn(1)]
    assert all(is_seeded(numpy.random.PCG64(seed)) for seed in seeds)
    assert not is_seeded(numpy.random.PCG64())


@pytest.mark.system
@pytest.mark.parametrize("source", ["script", "preload"])
def test_workers_draw_different_numbers_unless_seeded(python, tmp_path, source):
    generators = """
import random, sys, numpy
from random import randrange
from numpy.random import rand
own, rng, legacy = random.Random(), numpy.random.default_rng(), numpy.random.RandomState()
seeded, seeded_rng, argv = random.Random(1), numpy.random.default_rng(1), list(sys.argv)
def draw():
    fresh = [randrange(10**15), rand(), numpy.random.rand(), own.random(), rng.random(), legacy.rand()]
    return fresh, [seeded.random(), seeded_rng.random(), argv]
"""
    (tmp_path / "dice.py").write_text(generators)
    script = f"""
{generators if source == "script" else "from dice import draw"}
import tutela
class Dice(tutela.Actor):
    def on_receive(self, _):
        return draw()
with tutela.Instance("dice", preload={["dice"] if source == "preload" else ["numpy.random"]}) as shop:
    drawn = [shop.run(draw), *(shop.spawn(tutela.Child(Dice, process=True)).ask(0) for _ in range(2)), draw()]
fresh, seeded = zip(*drawn)
print([len(set(column)) for column in zip(*fresh)], all(each == seeded[-1] for each in seeded))
"""
    assert output_of(python(script=script)) == "[4, 4, 4, 4, 4, 4] True\n"
