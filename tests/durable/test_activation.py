import gc
import threading
import weakref

import pytest
from pydantic import BaseModel

from tests.schedules.recorder import do, heard, jobs, recorder
from tests.waiting import WAIT_LIMIT, until
from tutela import ActorDeadError, Agent, Emit, Every, Instruction, RunTask, Schedule, Signal, SpawnAgent, action

release = threading.Event()


@action
def wait_for_release():
    return release.wait(WAIT_LIMIT)


class Heavy(BaseModel):
    text: str = ""


def states_in_memory():
    gc.collect()
    return sum(type(each) is Heavy for each in gc.get_objects())


def test_hibernating_frees_the_state_and_keeps_the_ref_good(reopen):
    agent = Agent("heavy", Heavy)
    agent.on("look", lambda: None, timeout=0)
    ref = reopen().agent(agent, state={"text": "kept"})
    assert ref.hibernate() is True
    until(lambda: states_in_memory() == 0)
    assert ref.state().text == ref.ask(Signal("look")).text == "kept"


def test_a_hibernated_agent_that_nobody_holds_is_gone_from_memory(reopen):
    shop, agent = reopen(), recorder()
    ref = shop.agent(agent)
    ref.ask(Signal("before"))
    ref.hibernate()
    gone = weakref.ref(ref)
    del ref
    until(lambda: gc.collect() >= 0 and gone() is None)
    assert heard(shop.agent(agent)) == ["before"]


def test_an_idle_agent_hibernates_counting_from_its_last_signal(reopen, clock):
    shop = reopen(idle_timeout=60)
    ref = shop.agent(recorder())
    clock.advance(40)
    ref.ask(Signal("a"))
    clock.advance(59)
    assert shop.agents() == [ref]
    clock.advance(1)
    assert shop.agents() == []
    ref.ask(Signal("b"))
    assert (shop.agents(), heard(ref)) == ([ref], ["a", "b"])


def test_jobs_and_timers_thaw_it(reopen, clock):
    shop = reopen(idle_timeout=5)
    do(shop.agent(recorder()), Every(60, "tick"), Schedule(20, "fleeting"), Schedule(40, "durable", durable=True))
    clock.advance(120)
    assert heard(shop.agent("recorder")) == ["fleeting", "durable", "tick", "tick"]


def test_it_thaws_with_its_children(reopen, clock):
    shop, child = reopen(), recorder("child")
    ref = shop.agent(recorder())
    do(ref, SpawnAgent(child, "c"), Emit("one", to="c"))
    assert ref.hibernate()
    do(ref, Emit("two", to="c"))
    clock.advance(0)
    assert [heard(each) for each in shop.agents() if each.agent is child] == [["one", "two"]]


def test_an_agent_with_a_running_task_stays_awake(reopen):
    release.clear()
    ref = reopen().agent(recorder())
    do(ref, RunTask(Instruction(wait_for_release, timeout=0), reply="done"))
    assert ref.hibernate() is False
    release.set()
    until(lambda: heard(ref) == ["done"])
    assert ref.hibernate() is True


def test_an_agent_with_no_storage_stays_awake(instance):
    ref = instance.agent(recorder(), state={"kept": 1})
    assert (ref.hibernate(), ref.state()) == (False, {"kept": 1})


def test_signals_that_race_with_hibernation_are_all_applied(reopen):
    shop, agent = reopen(), recorder()

    def send():
        for _ in range(25):
            shop.agent(agent).tell(Signal("x"))
            shop.agent(agent).hibernate()

    senders = [threading.Thread(target=send) for _ in range(4)]
    for sender in senders:
        sender.start()
    for sender in senders:
        sender.join()
    assert len(heard(reopen().agent(agent))) == 100


@pytest.mark.parametrize("before", ["is_alive", "hibernate", "stop"])
def test_delete_removes_an_agent_with_all_that_it_had(reopen, sql, before):
    agent, child = recorder(dedupe=5), recorder("child")
    ref = reopen().agent(agent, state={"old": 1})
    do(ref, Every(10, "tick"), Schedule(10, "timer", durable=True), SpawnAgent(child, "c"))
    getattr(ref, before)()
    ref.delete()
    with pytest.raises(ActorDeadError):
        ref.ask(Signal("anything"))
    assert sql("SELECT id FROM tutela_agents UNION ALL SELECT id FROM tutela_parts") == []
    ref = reopen(agent, child, down=60).agent(agent)
    assert (ref.state(), jobs(ref)) == ({}, [])
