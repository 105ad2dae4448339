import itertools

import pytest

from tutela import Instance
from tutela.testing import ManualClock

_numbers = itertools.count(1)


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def open_shop(clock):
    """Opens instances of one name, each after closing the last. An action runs inline unless it has a timeout."""
    name, opened = f"workflows-{next(_numbers)}", []

    def open_one(storage=None, *agents, **options):
        if opened:
            opened.pop().close(0)
        options = {"default_timeout": 0, "default_backoff": 0, "clock": clock, **options}
        opened.append(Instance(name, storage=storage, agents=agents, **options))
        return opened[0]

    yield open_one
    for instance in opened:
        instance.close(0)


@pytest.fixture(params=["memory", "sqlite"])
def shop(request, open_shop, tmp_path):
    return open_shop(tmp_path / "shop.db" if request.param == "sqlite" else None)
