"""States, transitions, and the context."""

import json
import warnings

import pytest
from pydantic import BaseModel

import tutela
from tests.waiting import Heard
from tests.workflows.parts import Ledger, fails, gives, line, statuses
from tutela import (
    ActionError,
    Agent,
    ConfigurationError,
    Context,
    DefinitionWarning,
    Delegate,
    FanOut,
    Human,
    InvalidInputError,
    Result,
    Signal,
    Suspend,
    TransitionError,
    Workflow,
    WorkflowFailedError,
)


class Rows(BaseModel):
    rows: list[int]


def extract(source: str) -> Rows:
    return Rows(rows=[len(source), 2])


def load(extract: Rows, source: str):
    return f"{sum(extract.rows)} from {source}"


def test_the_result_is_the_input_and_each_output_under_its_name(instance):
    expected = {"source": "csv", "extract": {"rows": [3, 2]}, "load": "5 from csv"}
    assert tutela.run(line({"extract": extract, "load": load}), {"source": "csv"}) == expected


@pytest.mark.filterwarnings("ignore::tutela.DefinitionWarning")
@pytest.mark.parametrize("first", range(4))
def test_the_most_exact_transition_wins(open_shop, first):
    keys = [("a", "odd"), ("*", "odd"), ("a", "*"), ("*", "*")]
    ends = [f"end{position}" for position in range(4)]
    transitions = dict(reversed(list(zip(keys, ends, strict=True))[first:]))
    nodes = {"a": gives(outcome="odd")}
    workflow = Workflow("w", initial="a", nodes=nodes, transitions=transitions, terminal_states=ends, success_states=[])
    with pytest.raises(WorkflowFailedError, match=f"ended in state 'end{first}', after 'a' ended with 'odd'"):
        open_shop().run(workflow)


@pytest.mark.parametrize(
    ("node", "error", "words"),
    [(gives(outcome="odd"), TransitionError, "from state 'a' for outcome 'odd'"), (fails, ActionError, "out of stock")],
)
def test_no_matching_transition(shop, node, error, words):
    with pytest.raises(error, match=words):
        shop.run(Workflow("w", initial="a", nodes={"a": node}, transitions={("a", "ok"): "done"}))


def test_the_original_error_comes_up_from_any_depth(shop):
    def divide():
        return 1 / 0

    workflow = line({"divide": divide})
    for depth in range(20):
        workflow = line({"in": FanOut({"branch": workflow})}, f"level{depth}")
    with pytest.raises(ActionError) as caught:
        shop.run(workflow)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert type(shop.start(workflow).wait().error.__cause__) is ZeroDivisionError


def test_an_error_that_was_recovered_from_is_seen_once_and_forgotten(shop):
    def mend(error: dict):
        return error["message"]

    def judge(error=None):
        return Result(error, outcome="bad")

    nodes = {"try": fails, "mend": mend, "judge": judge}
    transitions = {("try", "error"): "mend", ("mend", "ok"): "judge", ("judge", "bad"): "failed"}
    ended = shop.start(Workflow("w", initial="try", nodes=nodes, transitions=transitions)).wait()
    assert isinstance(ended.error, WorkflowFailedError)
    assert [step.output for step in ended.history] == [None, "out of stock", None]


def test_a_loop_merges_its_outputs_and_has_a_new_key_for_each_execution(shop):
    def count(ctx: Context, count=None):
        keys = (count or {}).get("keys", {})
        return Result({"keys": {ctx.idempotency_key: True}}, outcome="again" if len(keys) < 2 else "ok")

    transitions = {("count", "again"): "count", ("count", "ok"): "done"}
    workflow = Workflow("w", initial="count", nodes={"count": count}, transitions=transitions)
    assert len(shop.run(workflow)["count"]["keys"]) == 3
    with pytest.raises(WorkflowFailedError, match="max_steps of 2"):
        shop.run(Workflow("w", initial="count", nodes={"count": count}, transitions=transitions, max_steps=2))


def test_a_long_run_does_not_deepen_the_stack(open_shop):
    def count(count=0):
        return Result(count + 1, outcome="again" if count < 2999 else "ok")

    transitions = {("count", "again"): "count", ("count", "ok"): "done"}
    assert open_shop().run(Workflow("w", initial="count", nodes={"count": count}, transitions=transitions)) == {
        "count": 3000
    }


def test_input_is_checked_and_bad_input_starts_no_run(shop):
    ledger = Ledger()
    workflow = line({"a": ledger.step("a")}, schema=Rows)
    with pytest.raises(InvalidInputError, match="rows"):
        shop.start(workflow, {"rows": ["many"]}, id="r")
    assert (shop.runs(), shop.find_run("r"), ledger) == ([], None, [])
    assert shop.start(workflow, {"rows": ["7"]}, id="r").result()["rows"] == [7]


def test_nobody_can_change_the_context_through_a_value(shop):
    def spoil(rows):
        rows.append("step")

    given = {"rows": [1]}
    run = shop.start(line({"spoil": spoil}), given)
    given["rows"].append("caller")
    run.result()["rows"].append("reader")
    run.snapshot().history[0].input["rows"].append("reader")
    assert run.result()["rows"] == [1]


def test_ambient_values_reach_every_depth_through_forks_and_show_nowhere(shop, caplog):
    def peek(ctx: Context):
        with pytest.raises(TypeError):
            ctx.ambient["token"] = "other"
        return {"length": len(ctx.ambient["token"]), "depth": ctx.ambient.get("depth", 0)}

    child = Agent("child")
    child.on("peek")(peek)
    inner = line({"peek": peek, "child": Delegate(child, "peek")}, "inner")
    forks = {"depth": lambda ambient: {**ambient, "depth": ambient.get("depth", 0) + 1}}
    workflow = line({"peek": peek, "inner": inner, "gate": Human("Go?")}, ambient=["token"], fork_fns=forks)
    heard = Heard(shop, "tutela.**")
    run = shop.start(workflow, {"token": "hunter2"})
    run.respond(run.wait().requests[0].id, "approved")
    result = run.result()
    assert [each["depth"] for each in (result["peek"], *result["inner"].values())] == [0, 1, 2]
    assert result["inner"]["child"]["length"] == 7
    events = [heard.next()]
    while events[-1].type != "tutela.run.succeeded":
        events.append(heard.next())
    assert "hunter2" not in f"{result} {json.dumps(run.snapshot().to_dict())} {[e.data for e in events]} {caplog.text}"


def test_a_refused_ambient_value_is_not_repeated(shop):
    class Given(BaseModel):
        token: int

    with pytest.raises(InvalidInputError) as caught:
        shop.start(line({"a": gives()}, schema=Given, ambient=["token"]), {"token": "hunter2"})
    assert "hunter2" not in str(caught.value.to_dict())


def test_a_snapshot_tells_what_each_step_did(shop, clock):
    ended = shop.start(line({"extract": extract, "stock": fails, "load": load}), {"source": "csv"}).wait()
    assert (ended.status, ended.done, ended.result, ended.current) == ("failure", True, None, "stock")
    assert statuses(ended) == {"extract": "success", "stock": "failure", "load": "pending"}
    first, second = ended.history
    assert (first.action, first.input, first.output) == ("extract", {"source": "csv"}, {"rows": [3, 2]})
    assert first.started_at == first.finished_at == clock.now()
    assert (second.error.type, second.error.details["sku"]) == ("ActionError", 7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": "chek"}, "initial state, 'chek', is not a state; did you mean 'check'"),
        ({"transitions": {("check", "ok"): "dnoe"}}, "'dnoe', is not a state"),
        ({"transitions": {("other", "ok"): "done"}}, "'other', is not a state"),
        ({"transitions": {"check": "done"}}, r"\(state, outcome\)"),
        ({"terminal_states": ["done"]}, "given together"),
        ({"success_states": ["done"]}, "given together"),
        ({"terminal_states": ["done"], "success_states": ["won"]}, "'won' is not among the terminal"),
        ({"nodes": {"check": gives(), "done": gives()}}, "cannot have a node"),
        ({"nodes": {"check": 5}}, "step 'check' must be an action"),
        ({"nodes": {}}, "at least one"),
        ({"deadline": -1}, "deadline"),
        ({"on_deadline": "stop"}, "on_deadline"),
        ({"sagas": True}, "did you mean 'saga'"),
        ({"ambient": "token"}, "ambient"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(changes, words):
    sound = {"initial": "check", "nodes": {"check": gives()}, "transitions": {("check", "ok"): "done"}}
    with pytest.raises(ConfigurationError, match=words):
        Workflow("w", **{**sound, **changes})


def test_unreachable_states_and_dead_ends_are_warned_of():
    nodes = {"a": gives(), "stuck": gives(), "lost": gives()}
    with pytest.warns(DefinitionWarning) as caught:
        Workflow("w", initial="a", nodes=nodes, transitions={("a", "ok"): "stuck", ("lost", "ok"): "done"})
    unreachable, dead_end = (str(warning.message) for warning in caught)
    assert "unreachable: 'lost'" in unreachable and "no way on: 'stuck'" in dead_end
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        line(nodes)


def test_the_drawing_follows_the_table_and_keeps_names_as_text():
    nodes = {"end": gives(), '<b>"x"': Human("Go?")}
    transitions = {("end", "ok"): '<b>"x"', ('<b>"x"', "approved"): "done", ("*", "error"): "failed"}
    assert Workflow("w", initial="end", nodes=nodes, transitions=transitions).to_mermaid().split("\n    ") == [
        "flowchart TD",
        '_0["end"]',
        '_1{{"#60;b#62;#34;x#34;"}}',
        'done(["done"])',
        'failed(["failed"])',
        '_start((" ")) --> _0',
        '_0 -->|"ok"| _1',
        '_0 -->|"error"| failed',
        '_1 -->|"approved"| done',
        '_1 -->|"error"| failed\n',
    ]


def test_a_workflow_can_be_driven_by_hand_with_no_instance():
    workflow = line({"extract": extract, "gate": Human("Go?")})
    begun, (task,) = workflow.begin({"source": "csv"})
    assert task.instruction.params == {"source": "csv"}
    asking, (suspend,) = workflow.advance(begun, Signal(task.reply, {"result": 5}))
    assert isinstance(suspend, Suspend)
    ended, _ = workflow.advance(
        asking, Signal("run.respond", {"request_id": suspend.request.id, "response": "approved"})
    )
    assert [workflow.snapshot(state).status for state in (begun, asking, ended)] == ["running", "suspended", "success"]


def test_a_workflow_as_the_strategy_of_an_agent(shop):
    heard = Heard(shop, "tutela.run.succeeded")
    ref = shop.agent(Agent("importer", strategy=line({"extract": extract})))
    for source in ("a", "bb"):
        ref.tell(Signal("import", {"source": source}))
        heard.next()
        assert ref.state() == {"source": source, "extract": {"rows": [len(source), 2]}}
    assert ref.snapshot().status == "success"
