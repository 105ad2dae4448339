"""Limits past which work waits, or the oldest is forgotten. One that would take seconds to reach is lowered."""

import asyncio
import gc
import os
import threading

import pytest

import tutela
from tests.waiting import WAIT_LIMIT, until
from tutela import ActionError, Actor, Dataflow, Instance, MailboxFullError, Map, Workflow
from tutela.actors import dispatcher
from tutela.exec import failures
from tutela.exec.pool import async_monitor
from tutela.workflows.definitions import parallel
from tutela.workflows.engine import run_state
from tutela.workflows.runtime import finished


@tutela.action(timeout=0)
def nothing():
    pass


def test_a_senders_wait_for_room(instance):
    entered, free = threading.Event(), threading.Event()

    class Stuck(Actor):
        mailbox_size, send_timeout = 1, 0.05

        def on_receive(self, message):
            entered.set()
            free.wait(WAIT_LIMIT)

    ref = instance.spawn(Stuck)
    ref.tell("taken")
    assert entered.wait(WAIT_LIMIT)
    ref.tell("queued")
    with pytest.raises(MailboxFullError):
        ref.tell("no room")
    free.set()


def test_handlers_that_block_at_once(instance, monkeypatch):
    monkeypatch.setattr(dispatcher, "MAX_THREADS", 3)
    entered, free = [], threading.Event()

    class Blocks(Actor):
        def on_receive(self, message):
            entered.append(threading.get_ident())
            return free.wait(WAIT_LIMIT)

    refs = [instance.spawn(Blocks) for _ in range(20)]
    replies = [ref.ask("block", block=False) for ref in refs]
    until(lambda: len(entered) >= 3)
    with pytest.raises(tutela.Timeout):
        instance.spawn(Blocks).ask("one more", timeout=0.2)
    assert len(entered) == 3
    free.set()
    assert all(reply.get(timeout=WAIT_LIMIT) for reply in replies)


inside = []


async def count_neighbours():
    inside.append(1)
    await asyncio.sleep(0.02)
    seen = len(inside)
    inside.pop()
    return seen


def test_async_actions_on_one_worker(instance, monkeypatch):
    monkeypatch.setattr(async_monitor, "MAX_SLOTS", 3)
    tasks = [instance.submit(count_neighbours) for _ in range(10 * os.cpu_count())]
    assert max(task.result() for task in tasks) == 3


def test_workers():
    with Instance("two", max_workers=2) as two:
        tasks = [two.submit(lambda: threading.Event().wait(0.01) or os.getpid()) for _ in range(40)]
        assert len({task.result() for task in tasks}) <= 2


def test_a_workers_traceback(instance):
    def shout():
        raise ValueError("a" * 10**7)

    with pytest.raises(ActionError) as caught:
        instance.run(shout, retries=0)
    assert len(caught.value.details["traceback"]) < failures._MAX_TRACEBACK + 10
    assert len(caught.value.message) <= failures._MAX_TRACEBACK


def test_a_maps_actions_at_once(instance, monkeypatch):
    monkeypatch.setattr(parallel, "_TASKS_AT_ONCE", 2)
    result = instance.run(Dataflow("d", {"all": Map(count_neighbours, over="items")}), {"items": [0] * 20})
    assert len(result["all"]) == 20
    assert max(result["all"]) <= 2


def test_the_history_of_earlier_inputs(instance):
    run = instance.start(Dataflow("d", {"a": nothing}))
    for _ in range(run_state.KEPT_HISTORY + 50):
        run.feed({})
    assert run_state.KEPT_HISTORY <= len(run.wait().history) <= run_state.KEPT_HISTORY + 1


def test_finished_runs_with_no_storage(instance):
    flow = Workflow("w", initial="a", nodes={"a": nothing}, transitions={("a", "ok"): "done"})
    held = instance.start(flow, id="held")
    held.wait()
    for number in range(finished.KEPT_RUNS + 10):
        instance.start(flow, id=str(number)).wait()
    gc.collect()
    assert instance.find_run("0") is None
    assert instance.find_run("50") is not None
    assert instance.find_run("held").wait().status == "success"
