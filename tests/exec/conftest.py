import pytest

from tutela import Instance


@pytest.fixture(scope="module")
def shop(request):
    """Share one instance across a module, because its first worker is slow to start."""
    opened = Instance(request.module.__name__, default_backoff=0)
    yield opened
    opened.close(2)


@pytest.fixture(params=[0, 30], ids=["inline", "worker"])
def timeout(request):
    return request.param
