import itertools

import pytest

from tutela import Instance

_numbers = itertools.count(1)


@pytest.fixture
def instance():
    with Instance(f"test-{next(_numbers)}", default_backoff=0) as opened:
        yield opened
        opened.close(2)
