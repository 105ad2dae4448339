"""A signal that is sent again is applied once, by whichever instance has its agent then. Ray is not needed."""

import time

import pytest

from tests.cluster import app
from tutela import ActionError, Dataflow, Instance, Signal, StorageError, WorkerCrashedError
from tutela.durable import client_dedupe, parts
from tutela.durable.messages import ClientSequence, SequencedSignal


@pytest.fixture
def opened(storage_url):
    return lambda *more: Instance("receipts", agents=[app.counter, *more], storage=storage_url)


def ticketed(instance, number, signal="add", data=None, *, oldest_open=1, client="one", fence=None):
    sequence = ClientSequence(client, number, oldest_open, True, fence or instance._services.store.membership.fence)
    return SequencedSignal.of(Signal(signal, data), sequence)


def send(instance, *args, **options):
    return instance.agent(app.counter).ask(ticketed(instance, *args, **options)).count


def stored_receipts(instance):
    return instance._services.store.read(lambda database: database.parts(("counter", "default"), parts.RECEIPT)).get()


def test_the_next_owner_knows_what_was_applied_and_what_failed(opened):
    with opened() as first:
        assert send(first, 1) == 1
        with pytest.raises(ActionError):
            send(first, 2, "fail")
        assert send(first, 3) == 2
    with opened() as second:
        assert send(second, 1) == 2
        with pytest.raises(WorkerCrashedError, match="failed"):
            send(second, 2)
        assert [send(second, 3), send(second, 4), send(second, 4), send(second, 1, client="two")] == [2, 3, 3, 4]


def test_a_run_takes_a_repeated_input_once(opened):
    flow = Dataflow("flow", {"where": app.where})
    with opened(flow) as first:
        first.start(flow, id="run", mode="step").send(ticketed(first, 1, "run.feed", {}))
    with opened(flow) as second:
        run = second.find_run("run")
        run.send(ticketed(second, 1, "run.feed", {}))
        assert run.snapshot().held == 1
        run.send(ticketed(second, 2, "run.feed", {}))
        assert run.snapshot().held == 2


def test_a_signal_given_under_an_ended_lease_has_no_turn(opened):
    with opened() as first:
        ended = first._services.store.membership.fence
    with opened() as second:
        with pytest.raises(StorageError, match="lease"):
            send(second, 1, fence=ended)
        assert second.agent(app.counter).state().count == 0


def test_receipts_do_not_grow(opened, monkeypatch):
    with opened() as instance:
        send(instance, 1)
        size = len(stored_receipts(instance)["one"])
        for number in range(3, 60, 2):  # Each number leaves a gap in the sequence.
            send(instance, number, oldest_open=number)
        assert len(stored_receipts(instance)["one"]) == size
        send(instance, 1, client="two")
        assert stored_receipts(instance).keys() == {"one", "two"}
        later = time.time() + client_dedupe.KEPT_FOR + 1
        monkeypatch.setattr(client_dedupe, "time", type("Later", (), {"time": lambda: later}))
        send(instance, 1, client="three")
        assert stored_receipts(instance).keys() == {"three"}
