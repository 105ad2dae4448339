import itertools

import pytest

from tests.exec.conftest import shop, timeout

__all__ = ["shop", "timeout"]

_numbers = itertools.count(1)


@pytest.fixture
def name():
    """An agent name that the module's shared instance has not seen."""
    return f"agent{next(_numbers)}"
