import dataclasses
import functools
import sys
from datetime import timedelta

import pytest

import tutela
from tests.waiting import until
from tutela import (
    Actor,
    Agent,
    Chain,
    ConfigurationError,
    Cron,
    Dataflow,
    Emit,
    Human,
    Instance,
    Instruction,
    InvalidOutputError,
    MailboxFullError,
    Result,
    RunTask,
    Schedule,
    Signal,
    SpawnAgent,
    Supervisor,
    Workflow,
)
from tutela.agents import planner
from tutela.core.checks import MAX_NESTING
from tutela.supervision.children import MAX_DEPTH


@tutela.action(timeout=0)
def nothing():
    return {}


def line(node, **options):
    return Workflow("w", initial="a", nodes={"a": node}, transitions={("a", "*"): "done"}, **options)


def directing(make):
    agent = Agent("a")
    agent.on("go", timeout=0)(lambda: Result(None, *make()))
    return agent


class Parent(Actor):
    def on_receive(self, message):
        return self.spawn(Parent)


def test_the_deepest_tree_can_be_printed_and_stopped(instance):
    top = ref = instance.spawn(Parent)
    for _ in range(MAX_DEPTH - 1):
        ref = ref.ask("spawn")
    with pytest.raises(ConfigurationError, match="50 levels deep"):
        ref.ask("spawn")
    assert str(instance.tree()).count("Parent") == MAX_DEPTH
    assert top.stop() and not ref.is_alive()


def test_supervisors_far_too_deep_leave_nothing_behind(instance):
    with pytest.raises(ConfigurationError, match="50 levels deep"):
        instance.spawn(functools.reduce(lambda inner, _: Supervisor([inner]), range(2000), Parent))
    assert instance.find("Supervisor") is None


def test_an_agent_that_spawns_itself_without_end(instance):
    failures = []
    instance.subscribe("tutela.agent.failed", failures.append)
    agent = directing(lambda: [SpawnAgent(agent, "c"), Emit(Signal("go"), to="c")])
    instance.agent(agent).tell(Signal("go"))
    assert "50 levels deep" in until(lambda: failures)[0].data["error"]["message"]
    assert len(instance.agents()) == MAX_DEPTH - 2


@pytest.mark.parametrize(
    "wrap",
    [Instruction, lambda inner: Chain([inner]), line, lambda inner: Dataflow("d", {"a": inner})],
    ids=["instruction", "chain", "workflow", "dataflow"],
)
def test_the_deepest_definition_runs(wrap, tmp_path):
    deepest = functools.reduce(lambda inner, _: wrap(inner), range(MAX_NESTING), nothing)
    with Instance("deep", storage=tmp_path / "store.db") as shop:
        assert str(shop.run(deepest, {})).count("'a'") == (
            0 if isinstance(deepest, Instruction | Chain) else MAX_NESTING
        )
    with pytest.raises(ConfigurationError, match="100 levels deep"):
        wrap(deepest)


@pytest.mark.parametrize("directive", [Schedule(3600, "later"), RunTask(nothing, "done")], ids=["timer", "task"])
def test_what_an_agent_has_pending(instance, monkeypatch, directive):
    monkeypatch.setattr(planner, "MAX_PENDING", 3)
    batches = iter([[Schedule(3600, "later")] * 2, [directive] * 2])
    ref = instance.agent(directing(lambda: next(batches)))
    ref.ask(Signal("go"))
    with pytest.raises(MailboxFullError, match="more than 3 timers and tasks"):
        ref.ask(Signal("go"))
    assert str(instance.tree()).count("timer later") == 2


def test_data_whose_parts_point_back_at_it_is_refused(tmp_path):
    @dataclasses.dataclass
    class Folder:
        parent: object
        children: list

    root = Folder(None, [])
    root.children += [Folder(root, []), Folder(root, [])]
    with Instance("loops", storage=tmp_path / "store.db") as shop:
        ref = shop.agent(directing(lambda: [Schedule(1, Signal("later", root), durable=True)]))
        with pytest.raises(InvalidOutputError, match="contains itself"):
            ref.ask(Signal("go"))


@pytest.mark.parametrize("timeout", [sys.maxsize, timedelta.max, 10**400], ids=["maxsize", "timedelta", "huge"])
def test_a_time_past_the_calendars_end_is_no_limit(instance, timeout):
    assert instance.start(line(Human("Deploy?", timeout=timeout)), {}).wait().status == "suspended"


def test_a_zone_with_many_slashes():
    with pytest.raises(ConfigurationError, match="is unknown"):
        Cron("@daily", "tick", timezone="a/" * 2000 + "b")
