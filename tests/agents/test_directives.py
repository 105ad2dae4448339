import os

import pytest

import tutela
from tests.exec.journal import first_note, hang, note
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tutela import (
    ActorDeadError,
    Agent,
    ConfigurationError,
    Context,
    DeletePath,
    Emit,
    Instruction,
    InvalidOutputError,
    ReplaceState,
    Result,
    RunTask,
    SetState,
    Signal,
    SpawnAgent,
    Stop,
    StopChild,
)

TRACE = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def obey(directives):
    return Result(None, *directives)


def do(*directives, **attributes):
    return Signal("do", {"directives": directives}, **attributes)


def record(ctx: Context):
    return {ctx.signal.type: ctx.signal.data}


def stuck(log):
    note(log, os.getpid())
    hang()


def puppet(name, timeout=0, **options):
    agent = Agent(name, routes={"stuck": stuck}, **options)
    agent.on("do", obey, timeout=timeout)
    for pattern in ("got", "tutela.child.*"):
        agent.on(pattern, record, timeout=0)
    return agent


def received(ref, signal_type="got"):
    return until(lambda: ref.state().get(signal_type))


def child_of(instance, name):
    (ref,) = (ref for ref in instance.agents() if ref.agent.name == name)
    return ref


def test_emit_publishes_after_the_commit_and_in_order(shop, name, timeout):
    heard = Heard(shop, f"{name}.*")
    ref = shop.agent(puppet(name, timeout))
    ref.tell(do(Emit(Signal(f"{name}.a", 1)), Emit(f"{name}.b"), SetState({"n": 1})))
    assert (heard.next().data, ref.state(), heard.next().type) == (1, {"n": 1}, f"{name}.b")


def test_emit_to_self_and_to_another_agent(shop, name, timeout):
    other = puppet(f"{name}-other")
    ref = shop.agent(puppet(name, timeout))
    ref.ask(do(Emit(Signal("got", "mine"), to="self"), Emit(Signal("got", "yours"), to=(other, "o1"))))
    assert (received(ref), received(shop.agent(other, "o1"))) == ("mine", "yours")


@pytest.mark.parametrize("to", ["parent", "no-such-tag"])
def test_emit_to_nobody_is_a_dead_letter(shop, name, to):
    dead = Heard(shop, "tutela.dead_letter")
    assert shop.agent(puppet(name)).ask(do(Emit("got", to=to), SetState({"n": 1}))) == {"n": 1}
    assert dead.next().data["actor"] == to


def test_trace_context_travels(shop, name, timeout):
    def trace(ctx: Context):
        return ctx.traceparent

    agent, heard = puppet(name, timeout), Heard(shop, name)
    agent.on("nest", lambda: {"nested": tutela.run(trace)}, timeout=timeout)
    ref = shop.agent(agent)
    ref.ask(do(Emit(name), RunTask(trace, "got"), traceparent=TRACE))
    assert heard.next().extensions["traceparent"] == received(ref)["result"] == TRACE
    assert ref.ask(Signal("nest", traceparent=TRACE))["nested"] == TRACE


def test_run_task_always_replies(shop, name, timeout):
    agent = puppet(name, timeout)
    for id, task, reply in [
        ("fine", Instruction(lambda n: n + 1, {"n": 1}, timeout=timeout), 2),
        ("raises", Instruction(lambda: 1 / 0, timeout=timeout), "ActionError"),
        ("bad input", Instruction(lambda n: n), "InvalidInputError"),
        ("crashes", Instruction(lambda: os._exit(1), retries=0), "WorkerCrashedError"),
    ]:
        ref = shop.agent(agent, id)
        ref.ask(do(RunTask(task, "got")))
        data = received(ref)
        assert (data["result"] if id == "fine" else data["error"]["type"]) == reply


def test_a_background_task_leaves_the_agent_free_and_ends_with_it(shop, name, tmp_path):
    ref = shop.agent(puppet(name))
    ref.ask(do(RunTask(Instruction(stuck, {"log": tmp_path / "log"}), "got")))
    pid = int(first_note(tmp_path / "log"))
    assert ref.ask(do(Stop(), SetState({"n": 1})), timeout=WAIT_LIMIT) == {"n": 1}
    assert not ref.is_alive() and not is_running(pid)
    with pytest.raises(ActorDeadError):
        ref.tell(Signal("got"))


def test_a_child_starts_talks_and_stops(shop, name, timeout):
    parent = shop.agent(puppet(name, timeout))
    spawn = SpawnAgent(puppet(f"{name}-child", timeout), "w", state={"n": 1})
    parent.ask(do(spawn, spawn, Emit(do(Emit(Signal("got", "hello"), to="parent")), to="w")))
    assert (received(parent), received(parent, "tutela.child.started")["tag"]) == ("hello", "w")
    child = child_of(shop, f"{name}-child")
    assert child.state() == {"n": 1}
    (node,) = (node for node in shop.tree().walk() if node.name == f"{name}/default")
    assert f"{name}-child/w" in [each.name for each in node.children]
    parent.ask(do(StopChild("w"), StopChild("unknown")))
    assert not child.is_alive() and received(parent, "tutela.child.exited")["tag"] == "w"


def test_a_tag_can_be_stopped_and_filled_again_in_one_turn(shop, name):
    parent, child = shop.agent(puppet(name)), puppet(f"{name}-child")
    parent.ask(do(SpawnAgent(child, "w", state={"n": 1})))
    parent.ask(do(StopChild("w"), SpawnAgent(child, "w", state={"n": 2}), Emit(Signal("got", "hi"), to="w")))
    fresh = child_of(shop, child.name)
    assert received(fresh) == "hi" and fresh.state()["n"] == 2
    with pytest.raises(ConfigurationError, match="tagged 'w'"):
        parent.ask(do(SpawnAgent(puppet(f"{name}-other"), "w")))


@pytest.mark.parametrize("ending", [StopChild("w"), Stop()], ids=repr)
def test_a_childs_running_task_is_killed_with_it(shop, name, tmp_path, ending):
    parent = shop.agent(puppet(name))
    parent.ask(do(SpawnAgent(puppet(f"{name}-child"), "w"), Emit(Signal("stuck", {"log": tmp_path / "log"}), to="w")))
    pid, child = int(first_note(tmp_path / "log")), child_of(shop, f"{name}-child")
    parent.ask(do(ending), timeout=WAIT_LIMIT)
    assert not is_running(pid) and not child.is_alive()


def test_a_child_that_keeps_crashing_ends_alone(shop, name):
    parent = shop.agent(puppet(name))
    parent.ask(do(SpawnAgent(puppet(f"{name}-child", on_error="restart"), "w"), *[Emit("unknown", to="w")] * 20))
    assert received(parent, "tutela.child.exited")["reason"] != "normal"
    assert "tutela.child.exited" in parent.ask(do())


def test_a_parent_need_not_route_its_childrens_news(shop, name):
    parent = shop.agent(Agent(name, routes={"do": Instruction(obey, timeout=0)}, on_error="stop"))
    parent.ask(do(SpawnAgent(puppet(f"{name}-child"), "w"), StopChild("w")))
    assert parent.ask(do()) == {}


@pytest.mark.parametrize(
    "write",
    [
        *(lambda: SetState(5), lambda: ReplaceState(None), DeletePath, lambda: DeletePath(["a", "b"])),
        *(lambda: Emit(5), lambda: Emit("a", to=5), lambda: RunTask(5, "a"), lambda: SpawnAgent(5, "a")),
        lambda: SpawnAgent("a", "parent"),
    ],
)
def test_a_bad_directive_is_refused_where_it_is_written(write):
    with pytest.raises(ConfigurationError):
        write()


@pytest.mark.parametrize("arguments", [(Stop(),), (None, [Stop()])])
def test_a_result_is_a_value_then_directives(arguments):
    with pytest.raises(InvalidOutputError, match="Result"):
        Result(*arguments)
