import itertools

import pytest

from tests.cluster import app
from tests.cluster.machines import Machines
from tutela.cluster import Cluster

_numbers = itertools.count(1)


@pytest.fixture(scope="session")
def machines(postgres):
    """A Ray cluster of three nodes. A test that removes one must add one back."""
    started = Machines(3)
    yield started
    started.close()


@pytest.fixture(scope="session")
def store(postgres):
    return postgres.new_database()


@pytest.fixture(scope="session")
def cluster(machines, store):
    """A cluster that the tests share, because opening one takes seconds."""
    with Cluster("shop", agents=app.ALL, storage=store, address=machines.address, default_backoff=0) as opened:
        yield opened


@pytest.fixture
def ids():
    """A function that makes ids which no other test uses."""
    prefix = next(_numbers)
    return lambda count: [f"{prefix}-{index}" for index in range(count)]
