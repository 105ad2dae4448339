import os

import pytest

from tests.durable.sharing.peer import release, waiter
from tests.waiting import WAIT_LIMIT
from tutela import Instance, RequestClosedError, Signal, Timeout


def test_a_run_is_read_and_answered_from_another_process(peer, shop, journal):
    assert peer("shop.start(release, {}, id='r').wait().status") == "suspended"
    run = shop.start(release, {}, id="r")
    assert shop.runs(status="suspended") == [run]
    [request] = run.wait().requests
    with pytest.raises(Timeout):
        run.result(timeout=0.05)
    run.respond(request.id, "approved")
    assert run.result(timeout=WAIT_LIMIT)["deploy"] == {"pid": peer.pid}
    with pytest.raises(RequestClosedError):
        run.respond(request.id, "rejected")
    run.delete()
    assert (shop.find_run("r"), len(journal("deploy"))) == (None, 1)


def test_of_two_processes_that_start_and_answer_at_once_one_wins(new_peer, journal):
    peers, wins = {"approved": new_peer(), "rejected": new_peer()}, 0
    for number in range(10):
        for peer in peers.values():
            peer.begin(f"(run := shop.start(release, {{}}, id='{number}')).wait().requests[0].id")
        [request] = {peer.end() for peer in peers.values()}
        for answer, peer in peers.items():
            peer.begin(f"run.respond({request!r}, {answer!r})")
        approval, rejection = (peer.end() for peer in peers.values())
        assert {approval, rejection} == {None, "RequestClosedError"}
        assert peers["rejected"]("run.wait().status") == ("success" if approval is None else "failure")
        wins += approval is None
    assert len(journal("deploy")) == wins


def test_a_wait_outlives_the_runs_owner(peer, shop):
    peer("shop.start(release, {}, id='r').wait().status")
    run = shop.find_run("r")
    request = run.snapshot().requests[0]
    result = run._query("result")
    assert run.status == "suspended"
    peer.kill()
    run.respond(request.id, "approved")
    assert result.get(timeout=WAIT_LIMIT)["deploy"] == {"pid": os.getpid()}


def test_a_run_moves_from_a_process_that_lacks_its_definition(peer, storage_url):
    with Instance("shop", storage=storage_url) as first:
        first.start(waiter, {}, id="r").wait()
    assert peer("shop.find_run('r').status") == "blocked"
    with Instance("shop", storage=storage_url, agents=[waiter]) as second:
        run = second.find_run("r")
        run.send(Signal("go", {"n": 1}))
        assert run.result(timeout=WAIT_LIMIT) == {"go": {"n": 1}}
    assert peer("shop.find_run('r').status") == "success"
