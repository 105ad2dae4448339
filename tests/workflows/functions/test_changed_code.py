"""What becomes of a run when its function is no longer the one that began it."""

import pytest

from tests.workflows.functions.steps import charge, note, until
from tutela import Human, RunBlockedError, Signal, WorkflowContext, action, workflow
from tutela.testing import replay


def version(*words, saga=False):
    """A workflow that notes each word. "wait" waits for a signal, and "?word" is behind a patch."""

    @workflow(name="changing", saga=saga)
    async def changing(flow: WorkflowContext, path: str) -> str:
        for word in words:
            name, _, param = word.lstrip("?").partition(":")
            if word == "wait":
                await flow.receive("go")
            elif word == "raise":
                raise KeyError("new bug")
            elif word == "charge":
                await flow.run(charge.bind(path, 1))
            elif name == "ask":
                await flow.run(Human(param))
            elif not word.startswith("?") or await flow.patched(name):
                await flow.run(note.bind(path, param or name), name=name)
        return "end"

    return changing


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["a", "b:other", "wait"], "asked for step 'b' with other params"),
        (["a", "renamed", "wait"], "never asked for step 'b', which is on record; it waited for step 'renamed'"),
        (["b", "a", "wait"], "never asked for step 'a'"),
        (["a"], "never asked for step 'b', which is on record; it returned"),
        (["a", "raise"], "never asked for step 'b', which is on record; it raised KeyError: 'new bug'"),
    ],
)
def test_changed_code_blocks_the_run_and_the_old_code_goes_on(open_shop, db, log, words, reason):
    old, new = version("a", "b", "wait"), version(*words)
    open_shop(db, inline=True).start(old, {"path": log.path}, id="r").wait(20)
    run = open_shop(db, new, inline=True).find_run("r")
    for attempt in (lambda: run.result(20), lambda: replay(run), lambda: run.send(Signal("go"))):
        with pytest.raises(RunBlockedError, match="its code has changed") as blocked:
            attempt()
        assert reason in str(blocked.value)
    run = open_shop(db, old, inline=True).find_run("r")
    run.send(Signal("go"))
    assert (run.result(20), log.lines()) == ("end", ["a", "b"])


def test_an_answer_is_never_given_to_another_question(open_shop, db, log):
    open_shop(db, inline=True).start(version("ask:Ship?"), {"path": log.path}, id="r").wait(20)
    assert open_shop(db, version("ask:Refund?"), inline=True).find_run("r").wait(20).status == "blocked"


def test_patched_is_false_only_for_runs_that_had_passed_it(open_shop, db, log):
    shop = open_shop(db, inline=True)
    for name in ("early", "late"):
        shop.start(version("wait", "a", "wait"), {"path": f"{log.path}.{name}"}, id=name).wait(20)
    shop.find_run("late").send(Signal("go"))
    shop.find_run("late").wait(20)
    new = version("wait", "?new", "a", "wait", "?new")
    shop = open_shop(db, new, inline=True)
    shop.find_run("early").send(Signal("go"))
    shop.find_run("early").wait(20)
    shop = open_shop(db, new, inline=True)
    for name, words in [("early", "new a new"), ("late", "a")]:
        shop.find_run(name).send(Signal("go"))
        shop.find_run(name).result(20)
        assert (db.parent / f"log.{name}").read_text().split() == words.split()
    replay(open_shop(db, version("wait", "new", "a", "wait", "new"), inline=True).find_run("early"))


def test_replay_checks_a_run_that_has_ended_and_runs_no_step(open_shop, db, log):
    run = open_shop(db).start(version("a", "b"), {"path": log.path}, id="r")
    run.result(20)
    replay(run)
    run = open_shop(db, version("a", "c", "b")).find_run("r")
    with pytest.raises(RunBlockedError, match="never asked for step 'b'"):
        replay(run)
    assert (run.status, log.lines()) == ("success", ["a", "b"])


def test_cancelling_a_blocked_saga_still_undoes(open_shop, db, log):
    namesake = action(lambda: None, name="charge")
    open_shop(db, inline=True).start(version("charge", "wait", saga=True), {"path": log.path}, id="r").wait(20)
    run = open_shop(db, version("other", saga=True), inline=True).find_run("r")
    run.cancel()
    assert (run.wait(20).status, log.lines()) == ("cancelled", ["charge:1", "refund:r1"])
    assert namesake.name == charge.name  # It was defined later, and has no undo.


def test_a_function_that_is_not_deterministic_is_blocked_when_it_is_loaded_again(shop, log):
    executions, ended = [], []

    @workflow(timeout=0)
    async def drifting(flow: WorkflowContext):
        executions.append(1)
        try:
            await flow.run(note.bind(log.path, str(len(executions))))
            await flow.receive("go")
        finally:
            ended.append(1)

    run = shop.start(drifting)
    until(lambda: ended)
    run.send(Signal("go"))
    with pytest.raises(RunBlockedError, match="step 'note' with other params"):
        run.result(20)
    assert log.lines() == ["1"]
