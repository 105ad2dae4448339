import os

import pytest
from pydantic import BaseModel

from tests.exec.journal import first_note, hang, note
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tutela import (
    ActionError,
    ActionTimeoutError,
    Agent,
    ConfigurationError,
    Context,
    Direct,
    Emit,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    Result,
    SetState,
    Signal,
    SpawnAgent,
    Stop,
    TutelaError,
    WorkerCrashedError,
)


class Tally(BaseModel):
    count: int = 0


def add(ctx: Context[Tally], by: int = 1) -> Result[dict[str, int]]:
    count = ctx.state.count + by
    return Result({"count": count}, Emit(Signal("counter.changed", {"count": count})))


def stuck(log):
    note(log, os.getpid())
    hang()


def counter(name, timeout=0, **options):
    agent = Agent(name, Tally, **options)
    agent.on("add.**", add, timeout=timeout)
    agent.on("**.fail", lambda: 1 / 0, timeout=timeout, retries=0)
    agent.on("stuck", stuck)
    return agent


def node_of(instance, ref):
    return next(node for node in instance.tree().walk() if node.name == f"{ref.agent.name}/{ref.id}")


def test_signals_are_taken_one_at_a_time_in_order(shop, name, timeout):
    changed = Heard(shop, "counter.changed")
    ref = shop.agent(counter(name, timeout), "c1")
    for by in range(20):
        ref.tell(Signal("add", {"by": by}))
    assert ref.ask(Signal("add", {"by": 0})) == Tally(count=190)
    assert [changed.next().data["count"] for _ in range(20)] == [sum(range(n + 1)) for n in range(20)]
    assert shop.agent(name, "c1") == ref and ref in shop.agents()
    assert shop.agent(name, "c2").state() == Tally()


def test_a_running_action_shows_under_its_agent_and_dies_with_it(instance, name, tmp_path):
    ref = instance.agent(counter(name), state={"count": 4})
    asked = ref.ask(Signal("stuck", {"log": tmp_path / "log"}), block=False)
    pid = int(first_note(tmp_path / "log"))
    assert [(task.kind, task.name, task.pid) for task in node_of(instance, ref).children] == [("task", "stuck", pid)]
    assert f"task stuck (pid {pid})" in str(instance.tree())
    assert (ref.state(), ref.snapshot().status) == (Tally(count=4), "running")
    instance.close(0)
    with pytest.raises(TutelaError):
        asked.get(timeout=WAIT_LIMIT)
    assert not is_running(pid)


def test_a_failed_turn_changes_nothing(shop, name, timeout):
    changed = Heard(shop, "counter.changed")
    ref = shop.agent(counter(name, timeout, on_error="stop"))
    with pytest.raises(ActionError, match="ZeroDivisionError"):
        ref.ask(Signal("add.fail", {"by": 100}))
    assert ref.ask(Signal("add")) == Tally(count=1)
    assert changed.next().data == {"count": 1}


@pytest.mark.parametrize(
    "directive",
    [SetState({"count": "many"}), Emit("a", to=("nobody", "x")), SpawnAgent("nobody", "x")],
    ids=lambda directive: type(directive).__name__,
)
def test_a_directive_that_is_refused_fails_the_whole_turn(shop, name, directive):
    agent = counter(name)
    agent.on("add.bad", lambda: Result({"count": 5}, Stop(), directive), timeout=0)
    with pytest.raises((InvalidOutputError, ConfigurationError)):
        shop.agent(agent, state={"count": 1}).ask(Signal("add.bad"))
    assert shop.agent(agent).state() == Tally(count=1)


def test_an_agent_outlives_a_timeout_and_a_crash(shop, name):
    agent = counter(name, 30)
    agent.on("hang", hang, timeout=0.05, retries=0)
    agent.on("crash", lambda: os._exit(1), retries=0)
    ref = shop.agent(agent)
    for signal, kind in [("hang", ActionTimeoutError), ("crash", WorkerCrashedError)]:
        with pytest.raises(kind):
            ref.ask(Signal(signal))
    assert ref.ask(Signal("add")) == Tally(count=1)


def test_under_tell_a_failure_is_logged_and_published(shop, name, timeout, caplog):
    failed = Heard(shop, "tutela.agent.failed")
    ref = shop.agent(counter(name, timeout))
    ref.tell(Signal("fail", {"password": "hunter2"}))
    assert ref.ask(Signal("add")) == Tally(count=1)
    report = failed.next().data
    assert (report["agent"], report["signal"], report["error"]["type"]) == (name, "fail", "ActionError")
    assert "ZeroDivisionError" in caplog.text and "hunter2" not in caplog.text + str(report)


@pytest.mark.parametrize("on_error", ["restart", lambda error: "restart"], ids=["named", "function"])
def test_a_restart_keeps_the_last_committed_state(shop, name, timeout, on_error):
    ref = shop.agent(counter(name, timeout, on_error=on_error))
    ref.tell(Signal("add"))
    ref.tell(Signal("add.fail"))
    assert ref.ask(Signal("add"), timeout=WAIT_LIMIT) == Tally(count=2)
    assert node_of(shop, ref).restarts == 1


def test_on_error_stop(shop, name):
    ref = shop.agent(counter(name, on_error="stop"))
    ref.tell(Signal("fail"))
    until(lambda: not ref.is_alive())
    assert ref not in shop.agents()


def test_on_error_as_a_function_that_may_itself_fail(shop, name, caplog):
    seen = []
    ref = shop.agent(counter(name, on_error=lambda error, signal: seen.append((error.type, signal.type)) or 1 / 0))
    ref.tell(Signal("unknown"))
    assert ref.ask(Signal("add")) == Tally(count=1)
    assert seen == [("NoRouteError", "unknown")] and "on_error function" in caplog.text


def test_each_agent_has_its_own_restart_budget(shop, name):
    agent = counter(name, on_error="restart")
    doomed, bystander = shop.agent(agent, "doomed"), shop.agent(agent, "bystander", state={"count": 7})
    try:
        for _ in range(20):
            doomed.tell(Signal("fail"))
    except TutelaError:  # it has ended already
        pass
    until(lambda: not doomed.is_alive())
    assert bystander.ask(Signal("add")) == Tally(count=8)
    assert node_of(shop, bystander).restarts == 0


def test_dedupe_remembers_the_last_signals_by_source_and_id(shop, name):
    ref = shop.agent(counter(name, dedupe=2))
    sent = [("/a", "1"), ("/a", "1"), ("/b", "1"), ("/a", "1"), ("/a", "2"), ("/a", "1")]
    assert [ref.ask(Signal("add", source=source, id=id)).count for source, id in sent] == [1, 1, 2, 2, 3, 4]


def test_a_failed_signal_may_come_again_and_without_dedupe_any_may(shop, name):
    ref = shop.agent(counter(name, dedupe=2))
    with pytest.raises(InvalidInputError):
        ref.ask(Signal("add", {"by": "x"}, id="1"))
    assert ref.ask(Signal("add", id="1")).count == 1
    plain = shop.agent(counter(f"{name}b"))
    assert [plain.ask(Signal("add", id="1")).count for _ in range(2)] == [1, 2]


def test_an_agent_takes_only_signals_and_clean_ids(shop, name):
    agent = counter(name)
    with pytest.raises(InvalidInputError, match="takes a Signal"):
        shop.agent(agent).tell({"type": "add"})
    for bad in ("a\x00", "\ud800", "", 7):
        with pytest.raises(ConfigurationError, match="id"):
            shop.agent(agent, bad)


def test_cmd_is_a_turn_that_carries_nothing_out(instance):
    changed, agent, before = Heard(instance, "counter.changed"), Agent("counter", Tally), Tally(count=1)
    state, directives = agent.cmd(before, add, {"by": 2})
    assert (state, before, directives[0].signal.data) == (Tally(count=3), Tally(count=1), {"count": 3})
    steps = [Instruction(add, {"by": 5}, timeout=0), Instruction(lambda: Result(None, Stop()), timeout=0)]
    state, directives = agent.cmd(None, steps)
    assert (state.count, [type(each) for each in directives]) == (5, [Emit, Stop])
    with pytest.raises(InvalidInputError, match="did you mean 'by'"):
        agent.cmd(before, add, {"bye": 2})
    instance.publish(Signal("counter.changed", "first"))
    assert changed.next().data == "first" and instance.agents() == []


class Capped:
    def advance(self, state, signal):
        state.count += 100
        match signal.type:
            case "own":
                return state, [Instruction(add, timeout=signal.data)]
            case "broken":
                raise KeyError("broken")
            case "no.pair":
                return state
            case "no.directive":
                return state, ["stop"]
        return Direct().advance(state, signal)

    def snapshot(self, state):
        return f"at {state.count}"


def test_a_strategy_of_ones_own(shop, name, timeout):
    ref = shop.agent(counter(name, timeout, strategy=Capped()))
    assert ref.ask(Signal("own", timeout)).count == 101
    assert ref.ask(Signal("add")).count == 202
    for signal, kind in [
        ("broken", ActionError),
        ("no.pair", InvalidOutputError),
        ("no.directive", InvalidOutputError),
    ]:
        with pytest.raises(kind):
            ref.ask(Signal(signal))
    assert ref.snapshot() == "at 202"


def test_dedupe_lets_through_what_agents_emit(instance):
    sender, receiver, same = Agent("sender"), Agent("receiver", dedupe=5), Signal("count")
    sender.on("go", lambda: Result(None, Emit(same, to=(receiver, "r")), Emit(same, to=(receiver, "r"))), timeout=0)

    @receiver.on("count", timeout=0)
    def count(ctx: Context):
        return {"n": ctx.state.get("n", 0) + 1}

    instance.agent(sender).ask(Signal("go"))
    assert instance.agent(receiver, "r").ask(Signal("count")) == {"n": 3}
