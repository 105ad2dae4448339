"""Quick attempts are queued on a worker ahead of time. That must never delay one, repeat it or use up its retries."""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import tutela
from tests.waiting import WAIT_LIMIT, until
from tests.worker_support import actions
from tutela import ActionTimeoutError, WorkerCrashedError
from tutela.exec.pool import placement


@tutela.action
def usually_quick(marks, number, outcome=None):
    marks.add(number)
    if outcome == "hang":
        time.sleep(600)
    if outcome == "crash":
        os._exit(1)
    return number


def submit_in_batches(instance, marks, outcomes, **options):
    """Hold the pool's thread while submitting, so that the attempts go out together."""
    until(lambda: instance.run(usually_quick, {"marks": marks, "number": "warm"}) and usually_quick._spec.quick)
    instance._services.pool.command(lambda: marks.wait_for("submitted"))
    try:
        return [
            instance.submit(usually_quick, {"marks": marks, "number": number, "outcome": outcome}, **options)
            for number, outcome in enumerate(outcomes)
        ]
    finally:
        marks.add("submitted")


def test_none_waits_behind_a_slow_task(pool, marks):
    outcomes = ["hang" if number % 50 == 3 else None for number in range(200)]
    tasks = submit_in_batches(pool, marks, outcomes, timeout=600)
    for number, task in enumerate(tasks):
        assert outcomes[number] or task.result(WAIT_LIMIT) == number
    until(lambda: len(marks.pids()) >= 200)
    assert [task.cancel() for task in tasks] == list(map(bool, outcomes))
    assert sorted(marks.pids()) == list(range(200))


@pytest.mark.parametrize("which", ["pool", "single"])
def test_none_runs_twice_or_loses_an_attempt_to_a_neighbour(request, marks, which):
    outcomes = [None] * 290 + ["crash"] * 8 + ["hang"] * 2
    random.Random(which).shuffle(outcomes)
    tasks = submit_in_batches(request.getfixturevalue(which), marks, outcomes, timeout=0.5)
    for number, (outcome, task) in enumerate(zip(outcomes, tasks, strict=True)):
        if outcome is None:
            assert task.result() == number
        else:
            with pytest.raises(WorkerCrashedError if outcome == "crash" else ActionTimeoutError):
                task.result()
    assert Counter(marks.pids()) == Counter(range(300))


def test_every_thread_gets_its_own_answers(single):
    def call(thread):
        submitted = [single.submit(actions.echo, {"value": (thread, n)}) for n in range(200)]
        blocking = [single.run(actions.echo, {"value": (thread, n)}) for n in range(200)]
        return blocking == [task.result() for task in submitted] == [(thread, n) for n in range(200)]

    with ThreadPoolExecutor(6) as threads:
        assert all(threads.map(call, range(6)))


def test_slow_tasks_get_a_worker_each(pool, marks):
    tasks = [pool.submit(actions.hold, {"marks": marks}) for _ in range(12)]
    marks.wait_for("holding", 12)
    marks.add("release")
    assert len({task.result() for task in tasks}) == 12


def test_never_more_than_max_workers(single):
    assert len({task.result() for task in [single.submit(actions.nap, {"seconds": 0.01}) for _ in range(6)]}) == 1


@pytest.mark.parametrize(
    ("quick", "given_ago", "began_ago", "grows"),
    [
        pytest.param(True, 0.02, 0.0005, False, id="running quick attempts, whose answers the host is late in reading"),
        pytest.param(False, 0.02, None, False, id="loading, or between attempts"),
        pytest.param(False, 1, None, True, id="held by a slow import"),
        pytest.param(True, 0.02, 0.02, True, id="held by a attempt that turned out slow"),
        pytest.param(False, 0.0005, 0.0005, True, id="running attempts that are known to be slow"),
    ],
)
def test_another_worker_starts_only_if_it_would_help(quick, given_ago, began_ago, grows):
    attempt = SimpleNamespace(action=SimpleNamespace(_spec=SimpleNamespace(quick=quick)))
    worker = SimpleNamespace(
        attempts=[attempt],
        since=-given_ago,
        in_action_since=lambda: began_ago and -began_ago,
        has_taken_any=lambda: True,
    )
    assert placement.should_grow(attempt, [worker] * placement.CORES, now=0) == grows
    assert placement.should_grow(attempt, [worker] * (placement.CORES - 1), now=0)
