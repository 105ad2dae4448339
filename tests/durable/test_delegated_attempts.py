"""A delegated step follows the rules of attempts, as any step does."""

import subprocess
import sys

import pytest

from tests.durable import backlog
from tests.waiting import WAIT_LIMIT, until
from tutela import ActionError, Agent, Context, Delegate, Instance, Instruction, Workflow, action


@action
def file(folder: str, n: int, ctx: Context):
    return {"filed": backlog.hold(folder, n, ctx)}


def open_shop(folder, target, **options):
    clerk = Agent("clerk")
    clerk.on("file", target)
    flow = Workflow(
        "flow", initial="file", nodes={"file": Delegate(clerk, "file")}, transitions={("file", "ok"): "done"}
    )
    return Instance("shop", storage=f"{folder}/s.db", agents=[flow, clerk], max_workers=1, **options), flow


def begin(folder):
    shop, flow = open_shop(folder, file)
    for n in range(3):
        shop.start(flow, {"folder": str(folder), "n": n}, id=str(n))
    backlog.note(folder, "ready")
    return shop


def began(folder):
    return [(int(line[1]), int(line[2])) for line in backlog.lines(folder) if line[0] == "began"]


def finish(folder, **options):
    (folder / "go").touch()
    with open_shop(folder, Instruction(file), **options)[0] as shop:
        return [shop.find_run(str(n)).wait(WAIT_LIMIT) for n in range(3)]


def test_a_kill_costs_no_attempt_to_a_step_whose_child_waited_for_a_worker(tmp_path):
    program = f"import sys, time, {__name__} as test; test.begin(sys.argv[1]); time.sleep(60)"
    with subprocess.Popen([sys.executable, "-c", program, tmp_path]) as host:
        try:
            until(lambda: began(tmp_path) and ["ready"] in backlog.lines(tmp_path))
        finally:
            host.kill()
    [(first, _)] = began(tmp_path)
    ended = finish(tmp_path, default_retries=0)
    assert [n for n, run in enumerate(ended) if run.status != "success"] == [first]
    assert sorted(began(tmp_path)) == [(0, 1), (1, 1), (2, 1)]


def test_attempts_go_on_through_closes_and_cost_nothing(tmp_path):
    shop = begin(tmp_path)
    for count in (1, 2):
        until(lambda count=count: len(began(tmp_path)) == count)
        shop.close(0)
        shop = open_shop(tmp_path, file)[0] if count == 1 else None
    ended = finish(tmp_path, default_retries=1)
    assert all(run.status == "success" for run in ended) and len(began(tmp_path)) == 5
    for n in range(3):
        attempts = [attempt for each, attempt in began(tmp_path) if each == n]
        assert attempts == list(range(1, len(attempts) + 1))


@pytest.mark.parametrize("retries", [0, 2])
def test_the_budget_is_that_of_the_childs_action(tmp_path, retries):
    seen = []

    def fail(ctx: Context):
        seen.append(ctx.attempt)
        raise ActionError("no")

    shop, flow = open_shop(tmp_path, Instruction(fail, timeout=0, retries=retries, backoff=0))
    with shop:
        assert shop.start(flow).wait(WAIT_LIMIT).steps["file"].attempts == retries + 1
    assert seen == list(range(1, retries + 2))
