"""Inline instances, fakes and contexts keep a test away from the real thing."""

import os
from unittest import mock

import pytest

import tutela
from tutela import Agent, Context, Instance, Signal
from tutela.testing import fake, make_context

calls = []


def gateway(what):
    return f"real {what}"


@tutela.action(timeout=10, backoff=0)
def charge(amount: int) -> str:
    return gateway("charge")


@charge.undo(timeout=10)
def refund(params, result):
    calls.append(gateway("refund"))


@tutela.action(timeout=10, retries=0)
def ship():
    raise KeyError("lamp")


@ship.on_error
def unpack(params, error):
    calls.append(gateway("unpack"))


order = tutela.Workflow(
    "order",
    initial="charge",
    nodes={"charge": charge, "ship": ship},
    transitions={("charge", "ok"): "ship", ("ship", "ok"): "done"},
    saga=True,
)


def pid():
    return os.getpid()


class Caller(tutela.Actor):
    def on_receive(self, message):
        return os.getpid(), tutela.run(pid)


@pytest.fixture(autouse=True)
def no_calls():
    calls.clear()


def test_inline_reaches_steps_undos_and_error_handlers(tutela_inline, monkeypatch):
    monkeypatch.setitem(globals(), "gateway", lambda what: f"patched {what}")
    with pytest.raises(tutela.ActionError):
        tutela.run(order, {"amount": 1})
    assert calls == ["patched unpack", "patched refund"]


def test_a_timeout_of_zero_on_the_call_reaches_the_undos(tutela_instance):
    with pytest.raises(tutela.ActionError):
        tutela.run(order, {"amount": 1}, timeout=0)
    assert calls == ["real refund"]


@pytest.mark.tutela(inline=True)
def test_inline_however_the_action_is_started(tutela_instance):
    agent = Agent("agent", routes={"go": tutela.Instruction(lambda: {"pid": pid()}, timeout=5)})
    actor_pid, action_pid = tutela_instance.spawn(tutela.Child(Caller, process=True)).ask("go")
    assert actor_pid != os.getpid()
    assert {
        action_pid,
        tutela.run(pid, timeout=5, memory_limit=2**30),
        tutela.submit(pid).result(),
        tutela.run(lambda: tutela.run(pid, timeout=5)),
        tutela_instance.agent(agent).ask(Signal("go"))["pid"],
    } == {os.getpid()}


def test_the_environment_turns_inline_on_with_a_warning(monkeypatch, caplog):
    monkeypatch.setenv("TUTELA_INLINE", "1")
    with Instance("from-environment") as shop:
        assert shop.run(pid) == os.getpid()
    assert "TUTELA_INLINE" in caplog.text
    monkeypatch.setenv("TUTELA_INLINE", "maybe")
    with pytest.raises(tutela.ConfigurationError, match="TUTELA_INLINE"):
        Instance("from-environment")


def test_a_fake_is_validated_and_retried_and_then_removed(tutela_instance):
    with fake(charge, mock.Mock(side_effect=[OSError(), "a", "b", "c"])) as double:
        assert tutela.run(charge, {"amount": "5"}) == "a"
        double.assert_called_with(amount=5)
        assert charge(1) == "b"
        assert tutela.run(lambda: tutela.run(charge, {"amount": 1})) == "c"
        with pytest.raises(tutela.InvalidInputError):
            tutela.run(charge, {"amount": "five"})
    assert tutela.run(charge, {"amount": 1}) == "real charge"


def test_fakes_reach_a_workflow_that_is_already_defined(tutela_instance, tutela_fake):
    tutela_fake(charge, mock.AsyncMock(return_value="receipt"))
    undo = tutela_fake(refund, mock.Mock(return_value=None))
    with pytest.raises(tutela.ActionError):
        tutela.run(order, {"amount": 1})
    undo.assert_called_once_with(params={"amount": 1}, result="receipt")


def test_a_context_for_a_direct_call():
    def describe(ctx: Context):
        return ctx.action.name, ctx.values, ctx.attempt, ctx.idempotency_key, ctx.state, 0 < ctx.remaining() <= 60

    ctx = make_context({"a": 1}, action=describe, attempt=2, idempotency_key="k", state={"n": 1}, timeout=60)
    assert describe(ctx) == ("describe", {"a": 1}, 2, "k", {"n": 1}, True)
