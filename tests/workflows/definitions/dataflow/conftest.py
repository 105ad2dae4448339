import pytest

from tests.workflows.definitions.dataflow.stage import Stage
from tutela import Instance


@pytest.fixture
def stage(instance):
    yield (made := Stage())
    made.release()


@pytest.fixture
def timed(clock):
    with Instance("timed", clock=clock) as opened:
        yield opened
        opened.close(2)
