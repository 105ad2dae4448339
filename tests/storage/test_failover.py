"""Work goes on by itself when PostgreSQL turns read-only, or a standby takes its place."""

import contextlib

import pytest

from tests.postgres import Postgres, database_of, url_of
from tests.storage.counting import add, add_when_possible
from tutela import Instance, StorageError
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database
from tutela.storage.leases import LeaseLost
from tutela.storage.process_identity import this_process


@pytest.fixture
def servers(postgres):
    with contextlib.ExitStack() as stack:
        stack.callback((primary := Postgres()).remove)
        stack.callback((standby := Postgres(standby_of=primary)).remove)
        yield primary, standby


def test_a_read_only_session_is_not_kept(postgres, postgres_url):
    name = database_of(postgres_url)
    with Instance("shop", storage=postgres_url) as shop:
        assert add(shop) == 1
        postgres.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        postgres.sql(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'")
        with pytest.raises(StorageError, match="is read-only"):
            add(shop)
        postgres.sql(f"ALTER DATABASE {name} RESET default_transaction_read_only")
        assert add(shop) == 2


@pytest.mark.system
def test_a_url_with_several_hosts_follows_the_primary(servers):
    primary, standby = servers
    with Instance("shop", storage=url_of("postgres", standby, primary)) as shop:
        assert add(shop) == 1
        standby.catch_up_with(primary)
        primary.stop("immediate")
        with pytest.raises(StorageError):
            add(shop)
        standby.promote()
        assert add(shop) == 2


@pytest.mark.system
def test_a_name_that_moves_to_the_standby_before_it_is_promoted(servers, tmp_path):
    primary, standby = servers
    (name := tmp_path / "db").symlink_to(primary.folder)
    with Instance("shop", storage=f"postgresql://postgres@/postgres?host={name}") as shop:
        assert add(shop) == 1
        standby.catch_up_with(primary)
        primary.stop("immediate")
        name.unlink()
        name.symlink_to(standby.folder)
        with pytest.raises(StorageError, match="is read-only"):
            add(shop)
        standby.promote()
        assert add(shop) == 2


@pytest.mark.system
def test_a_standby_that_lagged_leaves_no_process_ahead_of_the_store(servers):
    primary, standby = servers
    url = url_of("postgres", primary, standby)
    with Instance("shop", storage=url) as shop, contextlib.ExitStack() as stack:
        claimer, late, newcomer = (
            Database(stack.enter_context(contextlib.closing(connect(url))), "other") for _ in range(3)
        )
        assert add(shop) == 1
        claimer.leases.join(this_process("claimer"))
        standby.catch_up_with(primary)
        standby.stop_following()
        assert [add(shop), add(shop)] == [2, 3]
        claimer.leases.refresh()
        assert claimer.claim({("tally", "a")}) == {("tally", "a"): claimer.leases.fence}
        late.leases.join(this_process("late"))
        lost_fence = late.leases.fence
        primary.stop("immediate")
        standby.promote()

        assert add_when_possible(shop) == 2
        newcomer.leases.join(this_process("newcomer"))
        assert newcomer.leases.fence == lost_fence
        for database in (claimer, late):
            database.connection.close()
            with pytest.raises(LeaseLost):
                database.leases.renew()
        late.leases.join(this_process("late"))
        assert late.leases.fence > lost_fence
        newcomer.leases.renew()
