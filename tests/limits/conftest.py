"""Each test here runs under a cap on memory and time, so a limit that is checked too late fails it."""

import resource
import sys
from pathlib import Path

import psutil
import pytest

MORE_MEMORY = 2**30
SECONDS = 45


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.timeout(SECONDS))


@pytest.fixture(autouse=True)
def memory_cap():
    if sys.platform != "linux":
        pytest.skip("only Linux counts mapped memory towards RLIMIT_DATA")
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + MORE_MEMORY, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_DATA, before)
