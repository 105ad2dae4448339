"""`Run.fork` for every shape, and `Run.retry` for functions."""

import asyncio

import pytest

from tests.workflows.parts import line
from tutela import (
    ActionError,
    Context,
    Dataflow,
    Human,
    InvalidInputError,
    Step,
    Workflow,
    WorkflowContext,
    WorkflowFailedError,
    action,
    workflow,
)


class Steps:
    """Inline actions that count their calls, and fail while their names are in `broken`."""

    def __init__(self):
        self.ran, self.keys, self.broken = [], [], set()

    def __call__(self, name, *, undo=False):
        @action(name=name, retries=0)
        def step(ctx: Context, item=None):
            self.ran.append(name)
            self.keys.append(ctx.idempotency_key)
            if name in self.broken:
                raise OSError(name)
            return f"{name}{self.ran.count(name)}"

        if undo:
            step.undo(lambda params, result: self.ran.append(f"undo {result}"))
        return step


@pytest.fixture
def steps():
    return Steps()


def shape(kind, nodes, name="flow", **options):
    if kind == "machine":
        return line(nodes, name, **options)
    if kind == "dataflow":
        names = list(nodes)
        return Dataflow(name, {n: Step(nodes[n], after=names[:at][-1:]) for at, n in enumerate(names)}, **options)

    @workflow(name=name, timeout=0, **options)
    async def function(flow: WorkflowContext):
        return {name: await flow.run(node, name=name) for name, node in nodes.items()}

    return function


SHAPES = pytest.mark.parametrize("kind", ["machine", "dataflow", "function"])


@SHAPES
def test_a_fork_reuses_what_came_before_and_leaves_its_origin_alone(shop, steps, kind):
    run = shop.start(shape(kind, {name: steps(name) for name in "abc"}), {})
    before = run.wait(20)
    fork = run.fork("b", id="fork")
    assert (fork.id, fork.result(20)["c"]) == ("fork", "c2")
    assert steps.ran == [*"abcbc"] and len(set(steps.keys)) == 5
    assert [(each.name, each.output) for each in fork.snapshot().history] == [("a", "a1"), ("b", "b2"), ("c", "c2")]
    assert run.snapshot() == before
    assert run.fork("a", id="fork").result(20)["c"] == "c2"
    assert fork.fork("c").result(20)["c"] == "c3" and steps.ran == [*"abcbcc"]


@SHAPES
@pytest.mark.parametrize("inner", ["machine", "function"])
def test_a_fork_from_a_nested_step_survives_a_restart_and_undoes_what_it_reused(open_shop, db, steps, kind, inner):
    first = shape(inner, {"a": steps("a", undo=True)}, "first")
    second = shape(inner, {"b": steps("b", undo=True), "gate": Human("Go?"), "c": steps("c")}, "second")
    flow = shape(kind, {"first": first, "second": second}, saga=True)
    run = open_shop(db).start(flow, {})
    run.respond(run.wait(20).requests[0], "approved")
    run.result(20)
    assert run.fork("second.gate", id="fork").wait(20).status == "suspended"
    fork = open_shop(db, flow).find_run("fork")
    fork.cancel()
    assert fork.wait(20).status == "cancelled"
    assert steps.ran == ["a", "b", "c", "undo b1", "undo a1"]


@SHAPES
def test_a_fork_runs_again_what_was_undone(shop, steps, kind):
    steps.broken = {"c"}
    run = shop.start(shape(kind, {"a": steps("a"), "b": steps("b", undo=True), "c": steps("c")}, saga=True), {})
    assert run.wait(20).status == "failure"
    steps.broken = set()
    assert run.fork("c").result(20)["c"] == "c2"
    assert steps.ran == ["a", "b", "c", "undo b1", "b", "c"]


def test_a_fork_keeps_a_failure_that_led_to_its_step(shop, steps):
    steps.broken = {"a"}
    transitions = {("a", "ok"): "done", ("a", "error"): "b", ("b", "ok"): "done"}
    run = shop.start(Workflow("w", initial="a", nodes={"a": steps("a"), "b": steps("b")}, transitions=transitions))
    run.result(20)
    assert run.fork("b").result(20)["b"] == "b2" and steps.ran == [*"abb"]


def test_a_fork_names_one_of_many_steps_by_its_entry(shop, steps):
    step = steps("a")

    @workflow(timeout=0)
    async def loop(flow: WorkflowContext):
        return [await flow.run(step) for _ in range(3)]

    run = shop.start(loop, id="loop")
    assert run.fork(run.wait(20).history[1]).result(20) == ["a1", "a4", "a5"]
    assert run.fork("a").result(20) == ["a1", "a2", "a6"]
    with pytest.raises(InvalidInputError, match="has not reached a step 'b'; it has reached 'a'"):
        run.fork("b")
    with pytest.raises(InvalidInputError, match="an id of its own"):
        run.fork("a", id="loop")


def test_a_retry_repeats_the_step_that_failed_the_function_and_keeps_those_it_caught(shop, steps):
    caught, fatal, notify, steps.broken = steps("caught"), steps("fatal"), steps("notify"), {"caught", "fatal"}

    @workflow(timeout=0)
    async def careful(flow: WorkflowContext):
        with pytest.raises(ActionError):
            await flow.run(caught)
        try:
            return await flow.run(fatal)
        except ActionError as error:
            await flow.run(notify)
            raise ValueError("gave up") from error

    run = shop.start(careful)
    assert run.wait(20).status == "failure"
    steps.broken = set()
    run.retry()
    assert run.result(20) == "fatal2"
    assert steps.ran == ["caught", "fatal", "notify", "fatal"] and steps.keys[1] == steps.keys[3]


def test_a_retry_has_the_same_winner_and_never_reuses_a_result_for_other_params(shop, steps):
    use, last, settings, steps.broken = steps("use"), steps("last"), {"item": 1}, {"last"}

    @workflow(timeout=0)
    async def race(flow: WorkflowContext):
        gates = [flow.run(Human("Go?"), name=name) for name in ("left", "right")]
        order = [(await each)["data"] for each in asyncio.as_completed(gates)]
        return order, await flow.run(use, settings), await flow.run(last)

    run = shop.start(race)
    for request in reversed(run.wait(20).requests):
        run.respond(request, "approved", request.step)
    assert run.wait(20).status == "failure"
    settings["item"], steps.broken = 2, set()
    run.retry()
    assert run.result(20) == (["right", "left"], "use2", "last2")


def test_passing_max_steps_loses_nothing(open_shop, db, steps):
    step = steps("a")

    async def loop(flow: WorkflowContext):
        return [await flow.run(step) for _ in range(3)]

    with pytest.raises(WorkflowFailedError, match="max_steps of 2 steps, and asked for 'a'; raise max_steps"):
        open_shop(db).start(workflow(timeout=0, max_steps=2)(loop), id="r").result(20)
    run = open_shop(db, workflow(timeout=0)(loop)).find_run("r")
    run.retry()
    assert run.result(20) == ["a1", "a2", "a3"]
