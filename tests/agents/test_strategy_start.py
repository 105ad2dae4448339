import pytest

from tutela import ActionError, Agent, Instance, Result, Schedule, Signal, SpawnAgent


class Alarm:
    def __init__(self):
        self.broken = False

    def start(self, state):
        if self.broken:
            raise ActionError("not yet")
        return {"log": [*state.get("log", []), "start"]}, [Schedule(60, "ring", durable=True)]

    def advance(self, state, signal):
        return {"log": [*state["log"], signal.type]}, []

    def snapshot(self, state):
        return state


def test_start_runs_before_the_first_signal_and_not_again_at_a_restart(clock):
    with Instance("shop", clock=clock) as shop:
        ref = shop.agent(Agent("a", strategy=Alarm()), state={"log": ["given"]})
        assert ref.state() == {"log": ["given", "start"]}
        ref._cell.notify(lambda: 1 / 0)
        clock.advance(60)
        assert ref.ask(Signal("hello")) == {"log": ["given", "start", "ring", "hello"]}


@pytest.mark.parametrize("state", [None, {"log": []}])
def test_start_runs_once_for_a_stored_agent(reopen, state):
    agent = Agent("a", strategy=Alarm())
    assert reopen(agent).agent(agent, state=state).state() == {"log": ["start"]}
    assert reopen(agent, down=60).agent(agent).state() == {"log": ["start", "ring"]}


def test_a_start_that_failed_runs_at_the_next_try(reopen):
    agent = Agent("a", strategy=Alarm())
    agent.strategy.broken = True
    with pytest.raises(ActionError, match="not yet"):
        reopen(agent).agent(agent, state={"log": ["given"]})
    agent.strategy.broken = False
    assert reopen(agent).agent(agent).ask(Signal("hello")) == {"log": ["given", "start", "hello"]}


@pytest.mark.parametrize("storage", [None, "shop.db"])
def test_a_child_is_started_too(tmp_path, clock, storage):
    child, parent = Agent("child", strategy=Alarm()), Agent("parent")
    parent.on("spawn", lambda: Result(None, SpawnAgent(child, "c")), timeout=0)
    with Instance("shop", storage=storage and tmp_path / storage, clock=clock) as shop:
        shop.agent(parent).ask(Signal("spawn"))
        clock.advance(60)
        assert shop.agent(child, "parent/default/c").state() == {"log": ["start", "ring"]}
