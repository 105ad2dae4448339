import pytest

from tests.ai.provider import Provider


@pytest.fixture
def provider():
    started = Provider()
    yield started
    started.close()


@pytest.fixture
def journal(tmp_path):
    """A file in which the actions of `tests.ai.actions` note what they do."""
    path = tmp_path / "journal"
    path.touch()
    return path
