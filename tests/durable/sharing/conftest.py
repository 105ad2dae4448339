import pytest

from tests.durable.sharing import peer as program
from tutela import Instance


@pytest.fixture
def journal(tmp_path, monkeypatch):
    path = tmp_path / "journal"
    path.touch()
    monkeypatch.setenv("JOURNAL", str(path))
    return lambda word: [line.split()[1:] for line in path.read_text().splitlines() if line.startswith(word)]


@pytest.fixture
def new_peer(storage_url, journal):
    started = []
    yield lambda: started.append(program.Peer(storage_url)) or started[-1]
    for each in started:
        if each.process.returncode is None:
            each.kill()


@pytest.fixture
def peer(new_peer):
    return new_peer()


@pytest.fixture
def shop(storage_url, journal):
    program.gate.set()
    with Instance("shop", storage=storage_url, agents=program.AGENTS) as opened:
        yield opened
        opened.close(2)
