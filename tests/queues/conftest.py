import contextlib

import pytest

from tutela import Instance


@pytest.fixture(params=["memory", "sqlite", "postgres"])
def storage(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return tmp_path / "store.db" if request.param == "sqlite" else None


@pytest.fixture
def work(storage, clock):
    """Opens an instance that works some queues under the manual clock, in memory and on both databases."""
    with contextlib.ExitStack() as opened:

        def work(*queues, **options):
            return opened.enter_context(Instance("shop", storage=storage, queues=queues, clock=clock, **options))

        yield work
