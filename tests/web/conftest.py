import contextlib

import pytest

from tests.web.serving import serving
from tests.web.shop import DEFINITIONS
from tutela import Instance


@pytest.fixture
def open_shop():
    """A function that opens and serves an instance, and returns it with a client that has the token."""
    with contextlib.ExitStack() as stack:

        def opened(*more, **options):
            instance = Instance("shop", agents=[*DEFINITIONS, *more], default_retries=0, **options)
            stack.callback(instance.close, 2)
            return instance, stack.enter_context(serving(instance))

        yield opened


@pytest.fixture
def served(open_shop):
    return open_shop()


@pytest.fixture
def shop(served):
    return served[0]


@pytest.fixture
def api(served):
    return served[1]


@pytest.fixture(params=["memory", "sqlite", "postgres"])
def any_storage(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return None if request.param == "memory" else tmp_path / "store.db"
