import pytest

from tutela import Instance


@pytest.fixture(scope="module")
def shop(request):
    """One instance for a whole module, since its first worker is slow to start."""
    opened = Instance(request.module.__name__, default_backoff=0)
    yield opened
    opened.close(2)


@pytest.fixture(params=[0, 30], ids=["inline", "worker"])
def timeout(request):
    return request.param
