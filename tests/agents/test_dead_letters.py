import pytest

from tests.waiting import Heard
from tutela import Agent, Dataflow, Instance, Signal, TutelaError
from tutela.actors.ref import ActorRef
from tutela.agents.delegation import DelegatedSignal
from tutela.durable.messages import Command, Delegation, InternalSignal, StoredSignal
from tutela.workflows.runtime.messages import Start

SIGNAL = Signal("pay", {"amount": 5})
SECRET = {"token": "hunter2"}


def dataflow(*ambient):
    return Dataflow("d", {"a": lambda: None}, ambient=ambient)


def dead_letter(instance, ref, message):
    lost = Heard(instance, "tutela.dead_letter")
    ref.stop()
    with pytest.raises(TutelaError):
        ActorRef.ask(ref, message)
    return lost.next().data["message"]


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (SIGNAL, SIGNAL),
        (DelegatedSignal(SIGNAL, Delegation(SECRET, "key")), SIGNAL),
        (StoredSignal(SIGNAL, ("inbox", "1")), SIGNAL),
        (InternalSignal(SIGNAL), SIGNAL),
        (Command.HIBERNATE, "a request of the runtime (hibernate)"),
    ],
)
def test_an_agents_dead_letter_is_the_signal_or_a_description(instance, message, shown):
    assert dead_letter(instance, instance.agent(Agent("a")), message) == shown


def test_the_start_of_a_run_is_only_described(instance):
    start = Start(dataflow("token"), ({}, SECRET))
    assert dead_letter(instance, instance.start(start.workflow)._ref, start) == "a request of the runtime (start)"


@pytest.mark.parametrize(("ambient", "data"), [(["token"], None), ([], SECRET)])
def test_an_input_loses_its_data_only_if_that_may_be_ambient(instance, ambient, data):
    fed, definition = Signal("run.feed", SECRET), dataflow(*ambient)
    for ref in (instance.start(definition)._ref, instance.agent(Agent("a", strategy=definition))):
        assert dead_letter(instance, ref, fed) == fed.replace(data=data)


def test_the_source_of_an_event_is_a_uri():
    with Instance("my café") as shop:
        heard = Heard(shop, "tutela.actor.started")
        shop.agent(Agent("a"))
        assert heard.next().source == "/tutela/my%20caf%C3%A9"
