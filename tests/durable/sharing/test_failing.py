"""The store fails at an awkward moment."""

import contextlib
import os
import time

import pytest

from tests.durable.sharing.peer import AGENTS, counter, item, note, release
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import Instance, Signal, StorageError, Workflow
from tutela.storage.backends.base import Unreachable
from tutela.storage.backends.postgres import PostgresConnection
from tutela.storage.database import Database
from tutela.storage.membership import Membership


@contextlib.contextmanager
def failing(method, when=lambda *_: True):
    real = getattr(Database, method)

    def refuse(database, *args):
        if when(*args):
            raise StorageError("the store is down")
        return real(database, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Database, method, refuse)
        yield


def pass_on(ref, value):
    ref.ask(Signal("pass", {"to": ["counter", "receiver"], "item": value}))


def test_a_run_whose_first_start_failed_is_started_by_another_process(peer, shop):
    with failing("commit", lambda change: change.state_rows), pytest.raises(StorageError):
        shop.start(release, {}, id="r")
    started = f"shop.start(release, {{}}, id='r', block=False).get(timeout={WAIT_LIMIT}).wait().status"
    assert peer(started) == "suspended"


def test_a_signal_whose_turn_the_store_failed_is_not_overtaken(shop):
    sender, receiver, failures = (
        shop.agent(counter),
        shop.agent(counter, "receiver"),
        Heard(shop, "tutela.agent.failed"),
    )
    with failing("commit", lambda change: ("counter", "receiver") in change.state_rows):
        pass_on(sender, 1)
        failures.next()
    pass_on(sender, 2)
    until(lambda: len(receiver.state().get("items", ())) == 2)
    assert receiver.state()["items"] == [1, 2]


def test_a_signal_whose_owner_could_not_be_told_is_not_overtaken(peer, shop):
    peer("shop.agent(counter, 'receiver').id")
    sender, receiver, failures = (
        shop.agent(counter),
        shop.agent(counter, "receiver"),
        Heard(shop, "tutela.agent.failed"),
    )
    with failing("commit", lambda change: change.mail and not change.state_rows):
        pass_on(sender, 1)
        failures.next()
    pass_on(sender, 2)
    until(lambda: len(receiver.state().get("items", ())) == 2)
    assert receiver.state()["items"] == [1, 2]


def test_a_run_that_could_not_be_claimed_does_not_stay_in_the_tree(shop):
    with failing("claim"), pytest.raises(StorageError):
        shop.start(release, {}, id="r")
    assert shop.find("agents/tutela.run/r") is None


def test_a_commit_that_landed_unknown_to_its_turn_is_not_overwritten(postgres_url):
    real, wrote, down = PostgresConnection.execute, [], []

    def lose_the_answer(connection, statement, values=()):
        if not down:
            rows = real(connection, statement, values)
            wrote.extend([True] * statement.startswith("INSERT INTO tutela_parts"))
            if not (wrote and statement == "COMMIT"):
                return rows
        down.append(True)
        raise Unreachable("the connection broke")

    def answer_of(agent_id, signal):
        with contextlib.suppress(StorageError):
            return shop.agent(counter, agent_id).ask(signal)

    with Instance("shop", storage=postgres_url, agents=AGENTS) as shop:
        ref, signal = shop.agent(counter), Signal("pass", {"to": ["counter", "receiver"], "item": "in doubt"})
        with pytest.MonkeyPatch.context() as patch, pytest.raises(StorageError):
            patch.setattr(PostgresConnection, "execute", lose_the_answer)
            ref.ask(signal)
        until(lambda: answer_of("receiver", item("first")))  # its claim finds what that turn emitted
        until(lambda: answer_of("default", signal) is not None)
        assert until(lambda: answer_of("receiver", item("last")))["items"] == ["in doubt", "first", "last"]


def occupy(path):
    while not os.path.exists(path):
        time.sleep(0.01)


def step():
    note("step")


def test_a_queued_step_does_not_start_while_the_lease_may_have_ended(tmp_path, journal):
    flow = Workflow("flow", initial="step", nodes={"step": step}, transitions={("step", "ok"): "done"})
    free = tmp_path / "free"
    with Instance("shop", storage=tmp_path / "a.db", max_workers=1) as shop:
        shop.submit(occupy, {"path": str(free)})
        run = shop.start(flow, {})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Membership, "holds", lambda *_: False)  # as on waking from a long pause
            free.touch()
            shop.run(occupy, {"path": str(free)})  # queued behind the step
            assert journal("step") == []
        run.result(timeout=WAIT_LIMIT)
        assert len(journal("step")) == 1
