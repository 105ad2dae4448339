import itertools

import pytest

from tests.cluster import app
from tests.cluster.machines import Machines
from tutela.cluster import Cluster

_numbers = itertools.count(1)


@pytest.fixture(scope="session")
def machines(postgres):
    """Three nodes. A test that takes one away leaves three again."""
    started = Machines(3)
    yield started
    started.close()


@pytest.fixture(scope="session")
def store(postgres):
    return postgres.new_database()


@pytest.fixture(scope="session")
def cluster(machines, store):
    """Shared, since it takes seconds to open."""
    with Cluster("shop", agents=app.ALL, storage=store, address=machines.address, default_backoff=0) as opened:
        yield opened


@pytest.fixture
def ids():
    """Makes ids that no other test uses."""
    prefix = next(_numbers)
    return lambda count: [f"{prefix}-{index}" for index in range(count)]
