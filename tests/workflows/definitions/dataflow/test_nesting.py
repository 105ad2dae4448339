"""Steps that are child agents, or workflows of either shape."""

import os
import signal
import threading

import pytest
from pydantic import BaseModel

from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.definitions.dataflow.stage import as_dataflow, as_machine, fails, gives, inline, sees
from tests.workflows.parts import hangs, pid_in, statuses
from tutela import (
    ActionError,
    Agent,
    ConfigurationError,
    Context,
    Dataflow,
    DeadlineError,
    Delegate,
    Human,
    Map,
    Step,
    SuspendedError,
    WorkerCrashedError,
)

SHAPES = [as_machine, as_dataflow]
each_pairing = pytest.mark.parametrize(("outer", "inner"), [SHAPES, SHAPES[::-1], [as_dataflow, as_dataflow]])


class Quote(BaseModel):
    cents: int = 0


def paths_of(agent, node, above=()):
    """Yield the paths of the children started from `agent`, at or below a node of the tree."""
    for child in node.children:
        path = (*above, child.name)
        if child.name.startswith(f"{agent.name}/"):
            yield "/".join(path)
        yield from paths_of(agent, child, path)


def test_several_child_agents_work_at_once_and_end_with_their_steps(instance):
    all_there, quoter = threading.Barrier(4), Agent("quoter", Quote)

    @quoter.on("quote", timeout=0)
    def quote(ctx: Context[Quote], weight: int):
        all_there.wait(WAIT_LIMIT)
        all_there.wait(WAIT_LIMIT)
        return {"cents": ctx.state.cents + 2 * weight}

    children = {"a": Delegate(quoter, "quote"), "b": Delegate(quoter, "quote"), "c": quoter}
    total = inline(lambda a, b, c: a["cents"] + b["cents"] + c["cents"])
    run = instance.start(Dataflow("d", {**children, "total": Step(total, after=children)}), {"weight": 5})
    all_there.wait(WAIT_LIMIT)
    assert len(list(paths_of(quoter, instance.tree()))) == 3
    all_there.wait(WAIT_LIMIT)
    assert run.result(WAIT_LIMIT) == {"total": 30}
    assert not list(paths_of(quoter, instance.tree()))


def test_a_missing_child_fails_its_step_alone(instance):
    heard = Heard(instance, "tutela.run.child_missing")
    run = instance.start(Dataflow("d", {"lost": Delegate("nobody", "quote"), "other": gives()}), {})
    with pytest.raises(ConfigurationError, match="nobody"):
        run.result(WAIT_LIMIT)
    assert statuses(run.snapshot()) == {"lost": "failure", "other": "success"}
    assert (heard.next().data["step"], heard.so_far()) == ("lost", [])


def test_a_child_whose_worker_dies_fails_its_step(instance):
    fragile = Agent("fragile")
    fragile.on("go", retries=0)(lambda: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(WorkerCrashedError, match="SIGKILL"):
        instance.run(Dataflow("d", {"child": fragile}))


@pytest.mark.parametrize("on_error", ["log", "restart", "stop"])
def test_a_child_that_fails_gives_its_error_to_an_error_step(instance, on_error):
    fragile = Agent("fragile", routes={"go": fails()}, on_error=on_error)
    result = instance.run(Dataflow("d", {"child": fragile, "alert": Step(sees, after=["child"], on="error")}))
    assert result["alert"]["error"]["message"] == "declined"


def test_a_child_agent_that_crashes_fails_its_step(instance):
    class Fatal(BaseException):
        pass

    @inline
    def crash():
        raise Fatal

    snapshot = instance.start(Dataflow("d", {"child": Agent("doomed", routes={"go": crash})}), {}).wait(WAIT_LIMIT)
    assert (snapshot.status, statuses(snapshot)) == ("failure", {"child": "failure"})


def test_cancelling_the_run_kills_what_its_child_is_doing(instance, tmp_path):
    workflow = Dataflow("d", {"child": Agent("sleeper", routes={"go": hangs})})
    run = instance.start(workflow, {"pid_file": str(tmp_path / "pid")})
    pid = pid_in(tmp_path / "pid")
    run.cancel()
    assert statuses(run.wait(WAIT_LIMIT)) == {"child": "cancelled"}
    until(lambda: not is_running(pid))


@each_pairing
def test_a_nested_workflow_reads_the_context_and_gives_its_result(instance, outer, inner):
    nested = inner({"sum": inline(lambda n, a: n + a)})
    result = instance.run(outer({"a": gives(2), "nested": nested, "last": sees}), {"n": 1})
    assert result["last"] == {"n": 1, "a": 2, "nested": {"sum": 3}}


@each_pairing
def test_an_error_and_a_request_reach_the_top_from_any_depth(instance, outer, inner):
    def buried(node):
        return outer({"one": inner({"two": outer({"three": node})})})

    with pytest.raises(ActionError, match="declined"):
        instance.run(buried(fails()))
    with pytest.raises(SuspendedError) as caught:
        instance.run(buried(Human("Go?", allowed_responses=["ok"])))
    (request,) = caught.value.requests
    caught.value.run.respond(request.id, "ok")
    assert (request.step, caught.value.run.result(WAIT_LIMIT)["one"]["two"]["three"]["response"]) == (
        "one.two.three",
        "ok",
    )


@each_pairing
@pytest.mark.parametrize("inner_saga", [False, True])
@pytest.mark.parametrize("failing", "cd")
def test_a_saga_unwinds_through_a_nested_run_once(instance, stage, outer, inner, inner_saga, failing):
    a, b, c, d = (stage.step(name, error=name == failing and "declined") for name in "abcd")
    with pytest.raises(ActionError, match="declined"):
        instance.run(outer({"a": a, "nested": inner({"b": b, "c": c}, saga=inner_saga), "d": d}, saga=True))
    assert stage.undone == stage.ran[-2::-1] == list("ba" if failing == "c" else "cba")


@each_pairing
def test_ambient_values_are_forked_on_the_way_in(instance, outer, inner):
    @inline
    def depth(ctx: Context):
        return ctx.ambient["depth"]

    forks = {"deeper": lambda ambient: {"depth": ambient["depth"] + 1}}
    workflow = outer({"nested": inner({"depth": depth})}, ambient=["depth"], fork_fns=forks)
    assert instance.run(workflow, {"depth": 0}) == {"nested": {"depth": 1}}


def test_the_deadline_of_a_nested_graph_is_an_error_that_the_outer_one_can_handle(timed, clock):
    nested = Dataflow("inner", {"gate": Human("Go?")}, deadline=5)
    run = timed.start(Dataflow("d", {"nested": nested, "late": Step(sees, after=["nested"], on="error")}), {})
    clock.advance(5)
    assert run.result(WAIT_LIMIT)["late"]["error"]["type"] == DeadlineError.__name__


def test_one_graph_runs_for_each_item_of_a_map(instance):
    each = as_dataflow(
        {"double": inline(lambda item: 2 * item), "next": inline(lambda double: double + 1)}, max_concurrency=1
    )
    result = instance.run(Dataflow("d", {"all": Map(each, "items")}, max_concurrency=1), {"items": [1, 2, 3]})
    assert result == {"all": [{"next": 3}, {"next": 5}, {"next": 7}]}
