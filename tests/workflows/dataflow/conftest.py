import pytest

from tests.workflows.dataflow.stage import Stage
from tutela import Instance
from tutela.testing import ManualClock


@pytest.fixture
def stage(instance):
    yield (made := Stage())
    made.release()


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def timed(clock):
    with Instance("timed", clock=clock) as opened:
        yield opened
        opened.close(2)
