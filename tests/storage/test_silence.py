"""A server that goes silent gives an error in time, and a peer that does holds nobody up."""

import concurrent.futures
import contextlib
import subprocess
import sys
import time
from pathlib import Path

import psutil
import psycopg
import pytest

from tests import network
from tests.postgres import Postgres, database_of, url_of
from tests.relay import Relay
from tests.storage.counting import add, add_when_possible, tally
from tests.waiting import WAIT_LIMIT, until
from tutela import Instance, Signal, StorageError
from tutela.storage import store
from tutela.storage.backends import postgres as driver
from tutela.storage.backends.urls import connect
from tutela.storage.batch import StateRow, WriteBatch
from tutela.storage.database import Database
from tutela.storage.leases import LEASE_SECONDS
from tutela.storage.process_identity import this_process

PEER = """
import sys
from tests.storage.counting import add, add_when_possible, tally
from tutela import Instance, Signal

with Instance("shop", storage=sys.argv[1]) as shop:
    for line in sys.stdin:
        print(eval(line), flush=True)
"""


@contextlib.contextmanager
def peer_process(url, command=lambda *words: words):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command(sys.executable, "-c", PEER, url), cwd=Path(__file__).parents[2], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def ask(peer, expression):
    print(expression, file=peer.stdin)
    return int(peer.stdout.readline())


@pytest.fixture
def relay(postgres):
    with contextlib.closing(Relay(postgres)) as opened:
        yield opened


@pytest.fixture
def far_url(relay, postgres_url):
    return relay.url(database_of(postgres_url))


@pytest.mark.parametrize("marker", [b"pg_settings", b"CREATE TABLE", b"INSERT INTO tutela_leases"])
def test_silence_at_start_up(relay, far_url, monkeypatch, marker):
    monkeypatch.setattr(driver, "SILENCE_LIMIT", 0.5)
    relay.go_silent_after(marker)
    with pytest.raises(StorageError, match="did not answer"):
        Instance("shop", storage=far_url)
    assert relay.silent.is_set()


@pytest.mark.parametrize("during_a_turn", [False, pytest.param(True, marks=pytest.mark.system)])
def test_silence_at_close(relay, far_url, monkeypatch, caplog, during_a_turn):
    monkeypatch.setattr(store, "_CLOSE_LIMIT", 0.3)
    shop = Instance("shop", storage=far_url)
    ref = shop.agent(tally)
    if during_a_turn:
        relay.go_silent_after(b"INSERT INTO tutela_agents")
        answer = ref.ask(Signal("add"), block=False)
        assert relay.silent.wait(WAIT_LIMIT)
    relay.silent.set()
    began = time.monotonic()
    shop.close(0.1)
    assert time.monotonic() - began < driver.SILENCE_LIMIT / 2
    assert "the lease was not released" in caplog.text
    assert not during_a_turn or answer.done()


def test_a_commit_whose_reply_is_lost_is_not_called_a_failure(relay, far_url, postgres_url, monkeypatch):
    with Instance("shop", storage=far_url) as shop:
        assert add(shop) == 1
        with monkeypatch.context() as patch:
            patch.setattr(driver, "SILENCE_LIMIT", 0.3)
            patch.setattr(store, "_SILENCE_LIMIT", 0.3)
            real = Database._write
            patch.setattr(Database, "_write", lambda *args: (real(*args), relay.go_silent_after(b"COMMIT\0")))
            with pytest.raises(StorageError, match="may have been applied") as caught:
                add(shop)
            relay.silent.clear()
        assert caught.value.details["in_doubt"]
        assert add_when_possible(shop) == 3


def test_the_round_trips_of_a_commit(relay, far_url):
    with contextlib.closing(connect(far_url)) as connection:
        database, batch = Database(connection, "shop"), WriteBatch()
        database.open()
        database.leases.join(this_process("wakeup"))
        batch.state_rows["tally", "a"] = StateRow(1, b"state")
        before = relay.round_trips
        database.commit(batch)
        assert relay.round_trips - before == 3


@pytest.mark.parametrize("size", [10, 50_000])
def test_the_server_frees_the_locks_of_a_client_that_stops_inside_a_statement(
    relay, far_url, postgres_url, monkeypatch, size
):
    monkeypatch.setattr(driver, "_IDLE_TIMEOUT", 0.2)
    with contextlib.closing(connect(far_url)) as frozen, contextlib.closing(connect(postgres_url)) as other:
        frozen.tables()
        relay.go_silent_after(b"marker", 5)
        with pytest.raises(StorageError, match="did not answer"), frozen.transaction():
            frozen.exclude_others("topic")
            frozen.give_up_after(0.05)
            frozen.execute("SELECT ?", [b"marker" + b"x" * size])
        with other.transaction():
            other.exclude_others("topic")


def test_a_peer_that_is_frozen_in_a_claim_holds_up_only_that_agent(postgres_url):
    with Instance("shop", storage=postgres_url) as shop:
        assert add(shop, "wanted") == 1
    with Instance("shop", storage=postgres_url) as shop, psycopg.connect(postgres_url) as frozen:
        assert add(shop, "mine") == 1
        frozen.execute("SELECT FROM tutela_agents WHERE id = 'wanted' FOR UPDATE")
        store = shop._services.store
        with concurrent.futures.ThreadPoolExecutor() as threads:
            wanted = threads.submit(add, shop, "wanted")
            until(lambda: store._blocked_claims)
            assert [add(shop, "mine", timeout=5), add(shop, "new", timeout=5), wanted.done()] == [2, 1, False]
            frozen.rollback()
            assert wanted.result() == 2


def test_an_expired_lease_that_is_locked_holds_nobody_up(postgres_url):
    with contextlib.closing(connect(postgres_url)) as connection, psycopg.connect(postgres_url) as frozen:
        (database := Database(connection, "shop")).open()
        database.leases.join(this_process("wakeup"))
        connection.execute("UPDATE tutela_leases SET expires = 0")
        frozen.execute("SELECT FROM tutela_leases FOR UPDATE")
        with Instance("shop", storage=postgres_url) as shop:
            store = shop._services.store
            store.read(store.membership.poll).get(timeout=5)
            assert add(shop, timeout=5) == 1
            assert database.leases.fence in store.membership.snapshot.leases
            frozen.rollback()
            until(lambda: store.membership.snapshot.has_ended(database.leases.fence))


@pytest.mark.system
def test_a_host_whose_link_is_cut_in_a_commit_loses_its_agents_within_the_lease(postgres):
    if not network.is_available():
        pytest.skip(network.MISSING)
    with contextlib.ExitStack() as stack:
        net = stack.enter_context(contextlib.closing(network.Network()))
        stack.callback((server := Postgres(network=net)).remove)
        host, url = net.add_host(), url_of("postgres", server)
        shop = stack.enter_context(Instance("shop", storage=url))
        peer = stack.enter_context(peer_process(net.url("postgres"), host.command))
        assert ask(peer, "add(shop, 'theirs')") == add(shop, "mine") == 1
        with psycopg.connect(url) as gate:  # This keeps the peer inside its commit until the link is cut.
            gate.execute("SELECT FROM tutela_agents WHERE id = 'theirs' FOR UPDATE")
            print("shop.agent(tally, 'theirs').tell(Signal('add')) or 0", file=peer.stdin)
            until(lambda: server.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
            host.cut()
        cut_at = time.monotonic()
        theirs, mine = shop.agent(tally, "theirs").ask(Signal("add"), block=False), 1
        while not theirs.done():
            assert time.monotonic() - cut_at < LEASE_SECONDS + 3
            assert add(shop, "mine", timeout=3) == (mine := mine + 1)
            with contextlib.suppress(TimeoutError):
                theirs.get(timeout=0.2)
        assert theirs.get()["count"] == 2
        host.mend()
        assert peer.stdout.readline() == "0\n"
        assert ask(peer, "add_when_possible(shop, 'theirs')") == 3


def test_a_large_statement_to_a_frozen_server_ends_in_time(postgres_url):
    with contextlib.closing(connect(postgres_url)) as connection:
        large = b"x" * 2 * driver._LARGE_MESSAGE
        [(length, pid)] = connection.execute("SELECT length(?), pg_backend_pid()", [large])
        assert length == len(large)
        (session := psutil.Process(pid)).suspend()
        try:
            connection.give_up_after(0.3)
            with pytest.raises(StorageError):
                connection.execute("SELECT length(?)", [large])
        finally:
            session.resume()
