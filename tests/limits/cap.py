"""A cap on memory and time, so that a limit which is checked too late fails its test.

It holds for each test in this folder, and for those elsewhere that are marked `capped`.
"""

import contextlib
import resource
import sys
from pathlib import Path

import psutil
import pytest

MORE_MEMORY = 2**30
SECONDS = 45


def apply_to(item):
    if item.path.is_relative_to(Path(__file__).parent) or item.get_closest_marker("capped"):
        item.add_marker(pytest.mark.timeout(SECONDS))
        item.fixturenames.append("memory_cap")


@contextlib.contextmanager
def on_memory():
    if sys.platform != "linux":
        pytest.skip("only Linux counts mapped memory towards RLIMIT_DATA")
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + MORE_MEMORY, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
