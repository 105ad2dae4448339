import socket

import pytest

from tutela.core import fast_paths
from tutela.process import spin_poll
from tutela.process.spin_poll import SpinPoller, next_backoff


@pytest.fixture
def pair():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        yield ours, theirs


def test_the_backoff_grows_to_a_cap_and_shrinks_again():
    backoffs = [0]
    for succeeded in [False] * 7 + [True] * 3:
        backoffs.append(next_backoff(backoffs[-1], succeeded=succeeded))
    assert backoffs == [0, 1, 3, 7, 15, 31, 32, 32, 16, 8, 4]


@pytest.mark.parametrize("spin", [0, 0.0001])
def test_data_is_seen_whether_or_not_it_spins(pair, spin):
    poller = SpinPoller(pair[0])
    for _ in range(10):
        assert not poller.wait(0, spin=spin)
        pair[1].send(b"x")
        assert poller.wait(0, spin=spin)
        pair[0].recv(1)


def test_spins_that_fail_become_rare(pair, monkeypatch):
    polls = []
    monkeypatch.setattr(fast_paths, "enabled", True)
    monkeypatch.setattr(spin_poll.os, "sched_yield", lambda: polls.append(1))
    poller = SpinPoller(pair[0])
    for _ in range(200):
        poller.wait(0, spin=1e-9)
    assert 5 < len(polls) < 15


def test_it_never_spins_with_the_fast_paths_off(pair, monkeypatch):
    monkeypatch.setattr(fast_paths, "enabled", False)
    monkeypatch.setattr(spin_poll.os, "sched_yield", lambda: pytest.fail("it spun"))
    assert not SpinPoller(pair[0]).wait(0, spin=1)
