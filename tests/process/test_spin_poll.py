import socket

import pytest

from tutela.process import spin_poll
from tutela.process.spin_poll import SpinPoller, next_rest


@pytest.fixture
def pair():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        yield ours, theirs


def test_rests_grow_to_a_cap_and_shrink_again():
    rests = [0]
    for paid_off in [False] * 7 + [True] * 3:
        rests.append(next_rest(rests[-1], paid_off=paid_off))
    assert rests == [0, 1, 3, 7, 15, 31, 32, 32, 16, 8, 4]


@pytest.mark.parametrize("busily", [0, 0.0001])
def test_data_is_seen_whether_or_not_it_is_resting(pair, busily):
    watching = SpinPoller(pair[0])
    for _ in range(10):
        assert not watching.wait(0, busily=busily)
        pair[1].send(b"x")
        assert watching.wait(0, busily=busily)
        pair[0].recv(1)


def test_looks_that_fail_become_rare(pair, monkeypatch):
    looks = []
    monkeypatch.setattr(spin_poll.os, "sched_yield", lambda: looks.append(1))
    watching = SpinPoller(pair[0])
    for _ in range(200):
        watching.wait(0, busily=1e-9)
    assert 5 < len(looks) < 15
