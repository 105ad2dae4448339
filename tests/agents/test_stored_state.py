"""What is stored comes back, on both databases."""

import os
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy
import pytest
from pydantic import BaseModel

from tests.schedules.recorder import do, heard, jobs, recorder
from tutela import (
    Agent,
    ConfigurationError,
    Context,
    Every,
    Instance,
    InvalidOutputError,
    ReplaceState,
    SetState,
    Signal,
    StorageError,
)

VALUES = {
    "keys": {7: "x", (1, 2): None},
    "containers": [(3, 4), {5}, frozenset({6}), b"\0\xff"],
    "numbers": [2**64, -(2**200), Decimal("1.10"), float("inf"), True],
    "times": [datetime(2030, 3, 10, 2, 30), datetime(2030, 1, 1, tzinfo=UTC), date(2030, 1, 1), timedelta(1)],
    "second pass": datetime(2030, 11, 3, 1, 30, fold=1, tzinfo=ZoneInfo("America/New_York")),
    "others": [UUID(int=1), Path("a/b")],
    "nul\0 and \ud800": "nul\0 and \udfff",
}


class Tally(BaseModel):
    count: int = 0


def counter(model=Tally, **options):
    def add(ctx: Context):
        return {"count": ctx.state.count + 1}

    agent = Agent("counter", model, **options)
    agent.on("add", add, timeout=0)
    return agent


def test_values_come_back_equal_and_of_the_same_type(reopen):
    do(reopen().agent(recorder()), ReplaceState(VALUES))
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "America/New_York")
            time.tzset()
            assert repr(reopen().agent(recorder()).state()) == repr(VALUES)
    finally:
        time.tzset()


@pytest.mark.parametrize("value", [numpy.arange(3), numpy.float64(1), os.getcwd], ids=["array", "scalar", "function"])
def test_what_cannot_be_stored_is_refused_by_its_path(reopen, value):
    ref = reopen().agent(recorder(), state={"kept": 1})
    with pytest.raises(InvalidOutputError, match=r"outer.*\[1\]"):
        do(ref, SetState({"outer": [0, value]}), Every(1, "tick"))
    assert (ref.state(), jobs(ref)) == (reopen().agent(recorder()).state(), []) == ({"kept": 1}, [])


def test_a_first_state_is_only_for_a_new_agent(reopen):
    reopen().agent(counter(), state={"count": 5})
    assert reopen().agent(counter(), state={"count": 9}).state() == Tally(count=5)


def test_odd_ids_are_kept_apart_or_refused(reopen):
    ids = ["a", "A", "a ", "a/b", "'; DROP TABLE x; --", "%s ? $1 {}", "é", "e\u0301", "x" * 1000]
    shop, agent = reopen(), counter()
    for count, each in enumerate(ids):
        shop.agent(agent, each, state={"count": count})
    for each in ("", "a\0", "\ud800", "x" * 1001):
        with pytest.raises(ConfigurationError, match="id"):
            shop.agent(agent, each)
    shop = reopen()
    assert [shop.agent(agent, each).state().count for each in ids] == list(range(len(ids)))


def test_instances_of_different_names_share_a_store_and_no_agent(reopen, storage_url):
    ours = reopen().agent(counter())
    with Instance("other", storage=storage_url) as other:
        ours.ask(Signal("add"))
        assert other.agent(counter()).state().count == 0


def test_many_agents_at_once_lose_no_turn(reopen):
    shop, agent = reopen(), counter()
    refs = [shop.agent(agent, str(number)) for number in range(140)]
    for reply in [ref.ask(Signal("add"), block=False) for _ in range(3) for ref in refs]:
        reply.get(timeout=60)
    shop = reopen()
    assert {shop.agent(agent, ref.id).state().count for ref in refs} == {3}


def test_dedupe_remembers_its_last_signals_across_a_restart(reopen):
    ref = reopen().agent(counter(dedupe=2))
    for each in "cba":
        ref.ask(Signal("add", id=each))
    ref = reopen().agent(counter(dedupe=2))
    assert [ref.ask(Signal("add", id=each)).count for each in "abcab"] == [3, 3, 4, 4, 5]


def test_closing_stores_the_signals_that_were_told(reopen):
    ref = reopen().agent(recorder())
    for each in "abc":
        ref.tell(Signal(each))
    assert heard(reopen().agent(recorder())) == ["a", "b", "c"]


def test_a_renamed_class_reads_the_same_record(reopen):
    class Renamed(BaseModel):
        count: int
        added_later: str = "default"

    reopen().agent(counter()).ask(Signal("add"))
    assert reopen().agent(counter(Renamed)).state() == Renamed(count=1)


def test_older_state_is_migrated_once(reopen):
    def migrate(old_version, data):
        return {"count": data["count"] * 100 + old_version}

    reopen().agent(counter(version=2)).ask(Signal("add"))
    for expected in (103, 104):
        assert reopen().agent(counter(version=3, migrate=migrate)).ask(Signal("add")).count == expected


class Incompatible(BaseModel):
    count: list[str] = []


class WithoutCount(BaseModel):
    total: int = 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"version": 1}, "has version 2"),
        ({"version": 3}, "no `migrate`"),
        ({"version": 3, "migrate": lambda *_: 1 / 0}, "ZeroDivisionError"),
        ({"version": 3, "migrate": lambda *_: None}, "must be a mapping"),
        ({"version": 2, "model": Incompatible}, "count"),
        ({"version": 2, "model": WithoutCount}, "no field 'count', and the record lacks 'total'"),
    ],
)
def test_state_that_the_code_does_not_fit_waits_for_code_that_does(reopen, options, words):
    reopen().agent(counter(version=2)).ask(Signal("add"))
    shop, unfit = reopen(), counter(**options)
    for _ in range(2):
        with pytest.raises(StorageError, match=words):
            shop.agent(unfit).ask(Signal("add"))
    assert shop.agent(unfit, "another").is_alive()
    assert reopen().agent(counter(version=2)).state().count == 1


@pytest.mark.parametrize(("table", "column"), [("tutela_agents", "state"), ("tutela_parts", "data")])
def test_a_damaged_record_never_becomes_a_fresh_agent(reopen, sql, clock, caplog, table, column):
    do(reopen().agent(recorder()), SetState({"kept": 1}), Every(10, "tick"))
    reopen.close()
    sql(f"UPDATE {table} SET {column} = substr({column}, 1, 3)")
    records = "SELECT state FROM tutela_agents UNION ALL SELECT data FROM tutela_parts"
    before, shop = sorted(sql(records)), reopen(recorder())
    clock.advance(60)
    assert "cannot be read" in caplog.text
    with pytest.raises(StorageError, match=r"recorder/default.*cannot be read"):
        shop.agent("recorder", state={}).ask(Signal("anything"))
    reopen.close()
    assert sorted(sql(records)) == before
