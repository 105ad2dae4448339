"""A limit that would take seconds to reach is lowered; test_table.py holds the real figure to the manual."""

import threading

import pytest

import tutela
from tests.waiting import WAIT_LIMIT
from tutela import Actor, Await, ConfigurationError, Dataflow, MailboxFullError, Signal, Workflow, WorkflowFailedError
from tutela.exec import engine, pipeline
from tutela.workflows.engine import signals, waits


@tutela.action(timeout=0)
def nothing():
    pass


def test_a_mailbox(instance):
    entered, free = threading.Event(), threading.Event()

    class Stuck(Actor):
        overflow = "reject"

        def on_receive(self, message):
            entered.set()
            free.wait(WAIT_LIMIT)

    ref = instance.spawn(Stuck)
    ref.tell("first")
    assert entered.wait(WAIT_LIMIT)
    for number in range(Actor.mailbox_size):
        ref.tell(number)
    with pytest.raises(MailboxFullError, match="100000 messages"):
        ref.tell("one more")
    free.set()


def test_unfinished_tasks(instance, monkeypatch):
    monkeypatch.setattr(engine, "MAX_TASKS", 3)
    free = threading.Event()
    held = tutela.action(timeout=0)(lambda: free.wait(WAIT_LIMIT))
    tasks = [instance.submit(held) for _ in range(3)]
    with pytest.raises(MailboxFullError, match="3 unfinished tasks"):
        instance.submit(held)
    free.set()
    assert [task.result() for task in tasks] == [True] * 3


def test_calls_within_calls(instance):
    levels = []

    @tutela.action(timeout=0)
    def again():
        levels.append(1)
        tutela.run(again)

    with pytest.raises(ConfigurationError, match="32 calls deep"):
        instance.run(again)
    assert len(levels) == pipeline.MAX_DEPTH


def test_a_workflow_that_never_ends(instance):
    run = instance.start(
        Workflow(
            "w", initial="a", nodes={"a": nothing}, transitions={("a", "ok"): "a", ("a", "x"): "done"}, max_steps=100
        )
    )
    with pytest.raises(WorkflowFailedError, match="max_steps of 100"):
        run.result()


def test_signals_that_come_early(instance, monkeypatch):
    monkeypatch.setattr(waits, "MAX_BUFFERED_SIGNALS", 3)
    run = instance.start(Dataflow("d", {"a": Await("paid")}))
    for _ in range(3):
        run.send(Signal("paid"))
    with pytest.raises(MailboxFullError, match="3 early 'paid' signals"):
        run.send(Signal("paid"))


def test_unfinished_inputs(instance, monkeypatch):
    monkeypatch.setattr(signals, "MAX_INPUTS", 3)
    run = instance.start(Dataflow("d", {"a": Await("paid")}))
    for _ in range(3):
        run.feed({})
    with pytest.raises(MailboxFullError, match="3 unfinished inputs"):
        run.feed({})
    run.send(Signal("paid"))
    run.feed({})
