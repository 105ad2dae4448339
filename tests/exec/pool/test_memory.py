"""`memory_limit` covers a task's whole process tree, and only that task."""

import math
import os
import subprocess
import sys
import time

import pytest

import tutela
from tests.waiting import Heard, is_running
from tests.worker_support import actions

MIB = 2**20
LIMIT = 120 * MIB

_kept = []


def hoard(marks, size=LIMIT):
    marks.add(os.getpid())
    held = b"x" * size
    time.sleep(actions.FOREVER)
    return len(held)


def spike(size):
    return len(b"x" * size)


def leak(size):
    _kept.append(b"x" * size)
    return os.getpid()


def test_a_task_over_its_limit_is_killed_compensated_and_not_retried(pool, marks):
    limited = tutela.action(memory_limit=LIMIT, retries=3, grace=600)(hoard)
    limited.on_error(lambda params, error: params["marks"].add(error.type))
    killed = Heard(pool, "tutela.worker.killed")
    with pytest.raises(tutela.MemoryLimitError, match=r"'hoard' held [\d,]+ bytes .* limit of 125,829,120") as caught:
        pool.run(limited, {"marks": marks})
    details = caught.value.details
    assert details["memory"] > details["memory_limit"] == LIMIT
    assert (details["attempts"], marks.all()[1:]) == (1, ["MemoryLimitError"])
    assert not is_running(marks.pids()[0])
    assert killed.next().data["reason"] == "MemoryLimitError"


def test_descendants_count_together_even_when_orphaned(pool, marks):
    def spread(marks):
        child = f"{sys.executable} -S -c 'import time; held = b\"x\" * {LIMIT // 2}; time.sleep(600)'"
        for _ in range(2):
            marks.add(int(subprocess.check_output(f"{child} >/dev/null & echo $!", shell=True, start_new_session=True)))
        time.sleep(600)

    with pytest.raises(tutela.MemoryLimitError):
        pool.submit(spread, {"marks": marks}, memory_limit=LIMIT).result()
    assert marks.pids() and not any(map(is_running, marks.pids()))


def test_pages_that_forks_share_count_once(pool):
    def share():
        held = b"x" * (LIMIT // 4)
        children = [os.fork() or time.sleep(0.2) or os._exit(0) for _ in range(5)]
        return len(held), [os.waitpid(child, 0)[1] for child in children]

    assert pool.run(share, memory_limit=LIMIT) == (LIMIT // 4, [0] * 5)


def test_a_spike_counts_however_short_but_only_against_its_own_task(single):
    assert single.run(spike, {"size": LIMIT}) == LIMIT
    assert single.run(spike, {"size": MIB}, memory_limit=LIMIT) == MIB
    with pytest.raises(tutela.MemoryLimitError):
        single.run(spike, {"size": LIMIT}, memory_limit=LIMIT)


def test_what_earlier_tasks_left_in_a_worker_is_not_held_against_the_next(single):
    bloated = single.run(leak, {"size": LIMIT})
    fresh = single.run(actions.pid, memory_limit=LIMIT)
    assert bloated != fresh == single.run(actions.pid, memory_limit=LIMIT)


def test_the_call_overrides_the_definition(pool):
    limited = tutela.action(memory_limit=LIMIT)(spike)
    assert pool.run(limited, {"size": LIMIT}, memory_limit=math.inf) == LIMIT


def test_quick_tasks_keep_their_own_limits(single):
    single.run(actions.pid)
    tasks = [single.submit(actions.pid, memory_limit=MIB if n == 10 else math.inf) for n in range(20)]
    with pytest.raises(tutela.MemoryLimitError):
        tasks.pop(10).result()
    assert all(task.result() for task in tasks)


def test_the_limit_holds_during_grace(pool, marks):
    def hoard_at_the_end(marks):
        try:
            time.sleep(600)
        finally:
            hoard(marks)

    with pytest.raises(tutela.ActionTimeoutError):
        pool.run(hoard_at_the_end, {"marks": marks}, timeout=0.1, grace=600, memory_limit=LIMIT)


@pytest.mark.parametrize("limit", [0, -1, 0.5, math.nan, True, "1GB"])
def test_a_limit_must_be_a_number_of_bytes(limit):
    with pytest.raises(tutela.ConfigurationError, match="memory_limit must be a number of bytes"):
        tutela.action(memory_limit=limit)


def test_the_instance_sets_the_default():
    with tutela.Instance("frugal", memory_limit=LIMIT) as frugal, pytest.raises(tutela.MemoryLimitError):
        frugal.run(lambda: len(b"x" * LIMIT))
