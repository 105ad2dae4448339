"""Chains, nested workflows, agents, fan-outs and maps as steps; and functions of the user's that go wrong."""

import asyncio
import threading

import pytest
from pydantic import BaseModel

import tutela
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.parts import Hold, Ledger, fails, gives, hangs, line, pid_in, statuses
from tutela import (
    ActionError,
    ActionTimeoutError,
    Agent,
    Chain,
    ConfigurationError,
    Context,
    Delegate,
    Emit,
    FanOut,
    Human,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    Map,
    Result,
    SetState,
    Signal,
    Stop,
    action,
)


def double(n: int):
    return {"n": n * 2}


def inline(branches, **options):
    return FanOut(branches, timeout=0, **options)


class Tally(BaseModel):
    total: int = 0


tally = Agent("tally", Tally)


@tally.on("tally.add")
def add(ctx: Context[Tally], item: int = 1):
    return {"total": ctx.state.total + 10 // item}


def test_a_chain_and_an_instruction(shop):
    workflow = line({"chain": Chain([double, double]), "fixed": Instruction(double, {"n": 50})})
    assert shop.run(workflow, {"n": 1}) == {"n": 1, "chain": {"n": 4}, "fixed": {"n": 100}}
    assert shop.start(workflow, {"n": 1}).wait().steps["chain"].action == "chain"


def test_a_nested_workflow_gives_what_its_own_steps_made(shop):
    ended = shop.start(line({"inner": line({"double": double}, "inner")}), {"n": 2}).wait()
    assert ended.result == {"n": 2, "inner": {"double": {"n": 4}}}
    assert statuses(ended) == {"inner": "success", "inner.double": "success"}


def test_a_nested_workflow_checks_its_own_schema(shop):
    with pytest.raises(InvalidInputError, match="workflow 'inner' got bad input"):
        shop.run(line({"inner": line({"a": gives()}, "inner", schema=Tally)}), {"total": "many"})


def test_agents_as_steps_each_start_fresh_and_end_with_the_step(shop):
    workflow = line({"bare": tally, "many": Map(Delegate(tally, "tally.add"), "sizes")})
    result = shop.run(workflow, {"sizes": [1, 2, 5]})
    assert (result["bare"], result["many"]) == ({"total": 10}, [{"total": 10}, {"total": 5}, {"total": 2}])
    assert [node.name for node in shop.tree().walk() if "tally" in node.name] == []


def test_the_error_of_an_agent_fails_its_step(shop):
    with pytest.raises(ActionError, match="ZeroDivisionError"):
        shop.run(line({"a": tally}), {"item": 0})


def test_an_agent_by_name(open_shop):
    shop = open_shop(None, tally)
    heard = Heard(shop, "tutela.run.child_missing")
    assert shop.run(line({"a": Delegate("tally", "tally.add")})) == {"a": {"total": 10}}
    with pytest.raises(ConfigurationError, match="did you mean 'tally'"):
        shop.run(line({"a": Delegate("taly", "tally.add")}))
    assert heard.next().data["agent"] == "taly"


def test_a_bare_agent_needs_exactly_one_route():
    with pytest.raises(ConfigurationError, match="Delegate"):
        line({"a": Agent("routeless")})


def test_branches_run_at_once_and_are_merged(shop):
    everyone = threading.Barrier(3)

    def meet():
        everyone.wait(WAIT_LIMIT)
        return 1

    branches = dict.fromkeys("abc", meet)
    workflow = line(
        {"plain": inline(branches), "merged": inline(branches, merge=lambda outputs: sum(outputs.values()))}
    )
    assert shop.run(workflow) == {"plain": {"a": 1, "b": 1, "c": 1}, "merged": 3}


def test_max_concurrency_starts_a_branch_as_a_slot_frees(shop):
    holds = {name: Hold() for name in "abc"}
    branches = {name: Ledger().step(name, first=hold) for name, hold in holds.items()}
    run = shop.start(line({"fan": inline(branches, max_concurrency=2)}))
    assert (run.snapshot().running, run.snapshot().queued) == (2, 1)
    holds["b"].let_go()
    holds["c"].entered()
    holds["c"].let_go()
    holds["a"].let_go()
    assert list(run.result()["fan"]) == ["a", "b", "c"]


def test_fail_fast_kills_the_rest_and_keeps_the_first_error(open_shop, tmp_path):
    pid_file, ledger = tmp_path / "pid", Ledger()

    def fail_later():
        pid_in(pid_file)
        fails()

    fan = inline({"slow": hangs, "bad": fail_later, "queued": ledger.step("queued")}, max_concurrency=2)
    ended = open_shop().start(line({"fan": fan}), {"pid_file": str(pid_file)}).wait()
    assert statuses(ended) == {"fan": "failure", "fan.slow": "cancelled", "fan.bad": "failure"}
    assert (ended.error.message, ledger) == ("out of stock", [])
    assert not is_running(pid_in(pid_file))


def test_a_branch_that_is_cancelled_as_it_becomes_ready_never_runs(shop):
    ledger = Ledger()
    with pytest.raises(InvalidInputError):
        shop.run(line({"fan": inline({"good": ledger.step("good"), "bad": Map(double, "missing")})}))
    assert ledger == []


def test_collect_partial_puts_each_error_in_its_place(shop):
    outputs = shop.run(line({"fan": inline({"a": gives(1), "b": fails}, on_error="collect_partial")}))["fan"]
    assert (outputs["a"], outputs["b"]["type"], outputs["b"]["message"]) == (1, "ActionError", "out of stock")


def test_the_timeout_of_a_fan_out_is_for_branches_that_declare_none(open_shop, tmp_path):
    def budget(ctx: Context):
        return ctx.remaining()

    def hang():
        threading.Event().wait()

    branches = {"own": action(budget, timeout=90), "none": Instruction(hang, retries=0)}
    ended = open_shop().start(line({"fan": FanOut(branches, timeout=0.05, on_error="collect_partial")})).wait()
    assert ended.result["fan"]["own"] > 30
    assert isinstance(ended.steps["fan.none"].error, ActionTimeoutError)


def test_a_map_keeps_the_order_and_gives_each_item_its_own_key(shop):
    second_done = threading.Event()

    def label(ctx: Context, item, prefix):
        assert item != 0 or second_done.wait(WAIT_LIMIT)
        second_done.set()
        return f"{prefix}{item}", ctx.idempotency_key

    workflow = line({"all": Map(label, "order.lines", timeout=0)})
    labels, keys = zip(*shop.run(workflow, {"order": {"lines": [0, 1, 1]}, "prefix": "#"})["all"], strict=True)
    assert (labels, len(set(keys))) == (("#0", "#1", "#1"), 3)
    assert shop.run(workflow, {"order": {"lines": []}})["all"] == []


@pytest.mark.parametrize(("given", "words"), [({"row": []}, "did you mean 'row'"), ({"rows": "abc"}, "needs a list")])
def test_a_map_over_no_list(shop, given, words):
    with pytest.raises(InvalidInputError, match=words):
        shop.run(line({"all": Map(double, "rows")}), given)


def test_an_action_in_a_worker_can_run_a_workflow(instance):
    def outer():
        return tutela.run(line({"double": double}, "inner"), {"n": 4})["double"]

    assert instance.run(line({"outer": outer})) == {"outer": {"n": 8}}


def test_the_directives_of_a_step_are_carried_out(shop):
    heard = Heard(shop, "order.*")
    shop.run(line({"a": action(lambda: Result(None, Emit(Signal("order.paid", 5))), name="pay")}))
    assert heard.next().data == 5


@pytest.mark.parametrize("directive", [Stop(), SetState({"a": 1})])
def test_a_directive_that_a_run_cannot_obey_fails_the_step(shop, directive):
    with pytest.raises(InvalidOutputError):
        shop.run(line({"a": action(lambda: Result(None, directive), name="odd")}))


USES_OF_A_FUNCTION = {
    "prompt": lambda bad: line({"a": Human(bad)}),
    "merge": lambda bad: line({"a": inline({"b": gives()}, merge=bad)}),
    "fork": lambda bad: line({"a": line({"b": gives()}, "inner")}, fork_fns={"f": lambda ambient: bad()}),
    "fork for an agent": lambda bad: line({"a": tally}, fork_fns={"f": lambda ambient: bad()}),
    "interrupt_check": lambda bad: line({"a": Chain([gives()], interrupt_check=bad)}),
    "action": lambda bad: line({"a": action(lambda: bad(), name="bad")}),
}


@pytest.mark.parametrize("use", USES_OF_A_FUNCTION)
def test_a_function_that_raises_fails_its_step(open_shop, use):
    shop = open_shop()
    for kind in (KeyError, SystemExit, StopIteration, asyncio.CancelledError):

        def bad(*_, kind=kind):
            raise kind

        ended = shop.start(USES_OF_A_FUNCTION[use](bad)).wait(WAIT_LIMIT)
        assert (ended.status, ended.steps["a"].status) == ("failure", "failure")
        assert isinstance(ended.error.__cause__, kind)


class Hostile(dict):
    def refuse(self, *_):
        raise ValueError("no")

    items = __str__ = __bool__ = __deepcopy__ = refuse


@pytest.mark.parametrize("use", USES_OF_A_FUNCTION)
def test_a_value_that_raises_when_it_is_read_fails_its_step(shop, use):
    ended = shop.start(USES_OF_A_FUNCTION[use](lambda *_: Hostile())).wait(WAIT_LIMIT)
    assert (ended.status, ended.steps["a"].status) == ("failure", "failure")


@pytest.mark.parametrize(
    "workflow",
    [
        *(
            USES_OF_A_FUNCTION[use](lambda *_: {"x": object()})
            for use in ("merge", "fork", "fork for an agent", "action")
        ),
        line({"a": Instruction(gives(), {"x": object()})}),
        line({"a": Instruction(Chain([gives()]), {"x": object()})}),
    ],
)
def test_a_value_that_cannot_be_stored_fails_its_step_by_path(open_shop, tmp_path, workflow):
    ended = open_shop(tmp_path / "shop.db").start(workflow).wait(WAIT_LIMIT)
    assert (ended.status, ended.steps["a"].status) == ("failure", "failure")
    assert "['x']" in ended.error.message


def test_a_turn_that_breaks_blocks_the_run_and_tells_those_who_wait(shop, caplog):
    def interrupt(context):
        raise KeyboardInterrupt

    run = shop.start(line({"a": gives(), "b": Human(interrupt)}))
    with pytest.raises(tutela.RunBlockedError, match="KeyboardInterrupt"):
        run.result(WAIT_LIMIT)
    until(lambda: "unexpected error" in caplog.text)


def test_a_delegated_child_is_listed_while_it_works(shop):
    hold, clerk = Hold(), Agent("clerk")
    clerk.on("go", lambda: hold(), timeout=0)
    run = shop.start(line({"a": clerk}))
    hold.entered()
    assert [ref.agent for ref in shop.agents()] == [clerk]
    hold.let_go()
    run.result(WAIT_LIMIT)
    assert shop.agents() == []
