import itertools
import sys

import pytest

from tests.limits import cap
from tests.postgres import MISSING, Postgres, control_program
from tutela import Instance

_numbers = itertools.count(1)


def pytest_addoption(parser):
    parser.addoption(
        "--switch-interval", type=float, help="seconds between thread switches; a tiny one brings out races"
    )


def pytest_configure(config):
    if interval := config.getoption("--switch-interval"):
        sys.setswitchinterval(interval)


def pytest_collection_modifyitems(items):
    for item in items:
        cap.apply_to(item)


@pytest.fixture
def memory_cap():
    with cap.on_memory():
        yield


@pytest.fixture
def instance():
    with Instance(f"test-{next(_numbers)}", default_backoff=0) as opened:
        yield opened
        opened.close(2)


@pytest.fixture(scope="session")
def postgres():
    if control_program() is None:
        pytest.skip(MISSING)
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture
def postgres_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=["sqlite", "postgres"])
def storage_url(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return f"sqlite:///{tmp_path / 'store.db'}"
