"""`Instance.runs` and `keep_runs`, in memory and on both databases."""

from datetime import datetime, timedelta

import pytest

from tutela import ConfigurationError, Human, Instance, RunEndedError, Workflow, action
from tutela.workflows import retention

HOUR = 3600


@action(timeout=0, retries=0)
def work(fail: bool = False):
    if fail:
        raise ValueError("asked to")
    return {}


@action(timeout=0, retries=0)
def book():
    return {}


@book.undo(timeout=0, retries=0)
def cannot_undo(params, result):
    raise ValueError("cannot undo")


quick = Workflow("quick", initial="work", nodes={"work": work}, transitions={("work", "ok"): "done"})
gated = Workflow("gated", initial="gate", nodes={"gate": Human("Go?")}, transitions={("gate", "*"): "done"})
stuck = Workflow(
    "stuck",
    initial="book",
    nodes={"book": book, "work": work},
    transitions={("book", "ok"): "work", ("work", "ok"): "done"},
    saga=True,
)


@pytest.fixture(params=["memory", "sqlite", "postgres"])
def storage(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return tmp_path / "store.db" if request.param == "sqlite" else None


def start(shop, workflow, run_id, **params):
    run = shop.start(workflow, params, id=run_id)
    run.wait(timeout=30)
    return run


def ids(runs):
    return [run.id for run in runs]


def test_filters_combine_and_a_limit_gives_the_newest_first(storage, clock):
    with Instance("shop", storage=storage, clock=clock) as shop:
        start(shop, quick, "z")
        late = start(shop, gated, "y")
        clock.advance(HOUR)
        for workflow, run_id, fail in ((quick, "m", True), (gated, "a", False), (quick, "n", False)):
            start(shop, workflow, run_id, fail=fail)
        assert ids(shop.runs(limit=10)) == ["n", "a", "m", "y", "z"]
        assert ids(shop.runs(limit=2)) == ["n", "a"]
        assert shop.runs(limit=0) == shop.runs("suspended", limit=0) == shop.runs(workflow="other") == []
        assert ids(shop.runs("suspended", limit=1)) == ["a"]
        assert ids(shop.runs("success", workflow=quick, limit=10**30)) == ["n", "z"]
        assert sorted(ids(shop.runs(workflow="gated"))) == ["a", "y"]
        assert sorted(ids(shop.runs(since=clock.now()))) == ["a", "m", "n"]
        assert ids(shop.runs(workflow=quick, since=timedelta(minutes=5), limit=5)) == ["n", "m"]
        late.respond(late.snapshot().requests[0].id, "approved")
        late.result(timeout=30)
        assert ids(shop.runs("success", limit=5)) == ["n", "y", "z"]


@pytest.mark.parametrize(
    "bad", [{"limit": -1}, {"limit": 1.5}, {"since": datetime(2030, 1, 1)}, {"since": 5}, {"workflow": work}]
)
def test_a_bad_filter_is_named(bad):
    with Instance("shop") as shop, pytest.raises(ConfigurationError, match=next(iter(bad))):
        shop.runs(**bad)


def test_only_runs_that_ended_long_enough_ago_are_deleted(storage, clock, monkeypatch):
    monkeypatch.setattr(retention, "RUNS_PER_BATCH", 2)
    with Instance("shop", storage=storage, clock=clock, keep_runs=timedelta(hours=1)) as shop:
        held = [start(shop, quick, f"old-{number}", fail=number == 1) for number in range(5)]
        slow = start(shop, gated, "slow")
        start(shop, gated, "waiting")
        start(shop, stuck, "stuck", fail=True)
        clock.advance(HOUR - 60)
        slow.respond(slow.snapshot().requests[0].id, "approved")
        assert len(shop.runs()) == 8
        clock.advance(61)
        assert sorted(ids(shop.runs())) == ["slow", "stuck", "waiting"]
        assert shop.find_run("old-0") is None
        with pytest.raises(RunEndedError, match="deleted"):
            held[0].snapshot()
        assert start(shop, gated, "old-0").snapshot().workflow == "gated"
        clock.advance(30 * HOUR)
        assert sorted(ids(shop.runs())) == ["old-0", "stuck", "waiting"]


def test_runs_are_kept_by_default_and_go_whole_once_asked(reopen, sql):
    start(reopen(), quick, "old")
    assert ids(reopen(down=10_000 * HOUR).runs()) == ["old"]
    reopen(keep_runs=HOUR)
    assert sql("SELECT id FROM tutela_agents UNION ALL SELECT id FROM tutela_parts") == []


def test_a_run_is_left_to_the_live_peer_that_owns_it(reopen, sql, clock):
    start(reopen(), quick, "old")
    reopen.close()
    sql("UPDATE tutela_fences SET fence = 7")
    sql("UPDATE tutela_agents SET fence = 7")
    sql("INSERT INTO tutela_leases VALUES ('shop', 7, (SELECT state FROM tutela_agents), 1e12, 0, 2)")
    shop = reopen(down=2 * HOUR, keep_runs=HOUR)
    assert ids(shop.runs()) == ["old"]
    reopen.close()
    sql("DELETE FROM tutela_leases")
    assert reopen(keep_runs=HOUR).runs() == []


def test_a_run_that_is_retried_is_kept_from_its_new_end(storage, clock):
    with Instance("shop", storage=storage, clock=clock, keep_runs=HOUR) as shop:
        run = start(shop, quick, "again", fail=True)
        clock.advance(HOUR - 60)
        run.retry()
        clock.advance(HOUR - 60)
        assert ids(shop.runs()) == ["again"]
        clock.advance(120)
        assert shop.runs() == []
