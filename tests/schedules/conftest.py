import pytest

from tests.schedules.recorder import recorder
from tutela import Instance
from tutela.testing import ManualClock


@pytest.fixture
def clock():
    return ManualClock("2030-01-01T00:00:00Z")


@pytest.fixture
def shop(clock):
    with Instance("schedules", clock=clock) as opened:
        yield opened


@pytest.fixture
def ref(shop):
    return shop.agent(recorder())
