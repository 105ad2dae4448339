import contextlib

import pytest
from pydantic_ai.messages import TextPart

from tests.ai.scripts import Script, call, prompts_in
from tests.waiting import WAIT_LIMIT, until
from tutela import Instance, WorkflowContext, action, workflow
from tutela.ai import Orchestrator, tool


@action(timeout=0)
def pay() -> str:
    return "paid"


class Desk:
    """Answers with the prompts so far. "pay" first waits for an approval, and "fail" fails while `is_broken`."""

    def __init__(self, **options):
        self.is_broken = True
        self.script = Script(self._first, self._list)
        self.support = Orchestrator(self.script.agent(tool(pay, approval=True), self.look), **options)

    def look(self) -> None:
        assert not self.is_broken

    def _first(self, messages):
        return {"pay": [call("pay")], "fail": [call("look")]}.get(prompts_in(messages)[-1]) or self._list(messages)

    def _list(self, messages):
        return [TextPart(" ".join(prompts_in(messages)))]

    def start(self, shop, prompt, conversation="c1", **options):
        run = shop.start(self.support, {"prompt": prompt, "conversation": conversation}, id=prompt, **options)
        if prompt == "pay":
            assert run.wait(WAIT_LIMIT).status == "suspended"
        until(lambda: run.snapshot().steps)
        return run


def approve(run):
    run.respond(run.snapshot().requests[0].id, "approved")


@pytest.fixture
def desk():
    return Desk()


@pytest.fixture(params=["memory", "sqlite"])
def shop(request, tmp_path, clock):
    with Instance(storage=None if request.param == "memory" else tmp_path / "store.db", clock=clock) as opened:
        yield opened


def test_runs_go_one_at_a_time_in_order_and_other_conversations_do_not_wait(shop, desk):
    first, second, third = (desk.start(shop, prompt) for prompt in ("pay", "b", "c"))
    assert desk.start(shop, "apart", "c2").result(WAIT_LIMIT) == "apart"
    assert desk.start(shop, "alone", None).result(WAIT_LIMIT) == "alone"
    assert [list(run.snapshot().steps) for run in (second, third)] == [["conversation"]] * 2
    approve(first)
    assert [run.result(WAIT_LIMIT) for run in (first, second, third)] == ["pay", "pay b", "pay b c"]


@pytest.mark.parametrize("end", ["cancel", "deadline", "delete"])
def test_a_run_that_ends_early_gives_up_its_turn_and_adds_no_message(shop, desk, clock, end):
    first, second = desk.start(shop, "pay", deadline=60 if end == "deadline" else None), desk.start(shop, "b")
    if end != "deadline":
        getattr(first, end)()
    if end != "cancel":
        clock.advance(60)
    assert second.result(WAIT_LIMIT) == "b"


def test_a_run_that_is_cancelled_in_line_is_passed_over(shop, desk):
    first, second, third = (desk.start(shop, prompt) for prompt in ("pay", "b", "c"))
    second.cancel()
    approve(first)
    assert third.result(WAIT_LIMIT) == "pay c"


def test_a_retry_waits_for_a_new_turn(shop, desk):
    failed = desk.start(shop, "fail")
    until(lambda: failed.status == "failure")
    paying, desk.is_broken = desk.start(shop, "pay"), False
    failed.retry()
    until(lambda: shop.agent("tutela.conversation", "helper:c1").snapshot()["runs"] == ["pay", "fail"])
    approve(paying)
    assert failed.result(WAIT_LIMIT) == "pay fail"
    assert desk.start(shop, "c").result(WAIT_LIMIT) == "pay fail c"
    assert desk.script.results() == ["paid", None]


def test_a_nested_step_gives_up_its_turn_while_its_run_goes_on(shop, desk):
    @workflow(timeout=0)
    async def outer(flow: WorkflowContext) -> None:
        with contextlib.suppress(Exception):
            await flow.run(desk.support, {"prompt": "fail", "conversation": "c1"})
        await flow.receive("never")

    run = shop.start(outer)
    until(lambda: "never" in run.snapshot().steps)
    assert desk.start(shop, "b").result(WAIT_LIMIT) == "b"


def test_two_orchestrators_do_not_share_a_conversation(shop, desk):
    desk.start(shop, "pay")
    assert Desk(name="other").start(shop, "b").result(WAIT_LIMIT) == "b"


def test_the_messages_and_the_line_survive_restarts(reopen, desk):
    shop = reopen(desk.support)
    desk.start(shop, "a").result(WAIT_LIMIT)
    desk.start(shop, "pay"), desk.start(shop, "c")
    shop = reopen(desk.support, down=3 * 86_400)
    approve(shop.find_run("pay"))
    assert shop.find_run("c").result(WAIT_LIMIT) == "a pay c"
    assert len(desk.script.requests) == 4


def test_a_deleted_conversation_starts_again(reopen, desk):
    desk.start(reopen(desk.support), "a").result(WAIT_LIMIT)
    shop = reopen(desk.support)
    shop.agent(desk.support.conversations, "helper:c1").delete()
    assert desk.start(shop, "b").result(WAIT_LIMIT) == "b"
