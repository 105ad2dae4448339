import queue

import pytest

from tests.isolated.samples import Runner, process_child
from tests.waiting import WAIT_LIMIT
from tutela import Actor, Instance


@pytest.fixture(scope="module")
def shared():
    """Share one instance across a file, because each instance's spawner starts a new interpreter."""
    with Instance("isolated", preload=["pytest", "tests.isolated.samples"], default_backoff=0) as instance:
        yield instance


@pytest.fixture
def spawn(shared):
    refs = []

    def spawn(child):
        refs.append(shared.spawn(child))
        return refs[-1]

    yield spawn
    for ref in reversed(refs):
        ref._cell.parent.remove(ref._cell).get(timeout=WAIT_LIMIT)


@pytest.fixture
def runner(spawn):
    return spawn(process_child(Runner))


@pytest.fixture
def inbox(spawn):
    """Return a ref in this process. Its `next()` returns the next message that it was sent."""
    letters = queue.SimpleQueue()

    class Inbox(Actor):
        def on_receive(self, message):
            letters.put(message)

    ref = spawn(Inbox)
    ref.next = lambda: letters.get(timeout=WAIT_LIMIT)
    return ref
