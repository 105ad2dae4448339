import os
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import tutela
from tests.worker_support import actions
from tutela import ActionError, ActionTimeoutError, Chain, ConfigurationError, Context, Instruction, TutelaError


def test_a_child_inherits_what_is_left(pool):
    def child(ctx: Context):
        return ctx.remaining()

    def parent(ctx: Context):
        return ctx.remaining(), tutela.run(child, timeout=600), tutela.run(child, timeout=0)

    left, in_a_worker, inline = pool.run(parent, timeout=10)
    assert 10 >= left > in_a_worker > inline > 0


@pytest.mark.parametrize("timeout", [0, 5])
def test_with_nothing_left_a_child_does_not_start(pool, marks, timeout):
    def parent(ctx: Context):
        while ctx.remaining():
            time.sleep(ctx.remaining())
        tutela.run(actions.hang, {"marks": marks}, timeout=timeout)

    with pytest.raises(ActionTimeoutError, match="'hang' did not start"):
        pool.run(parent, timeout=0, deadline=0.05)
    assert marks.all() == []


def test_nesting_cannot_deadlock_one_worker(single):
    def descend(levels):
        return [os.getpid(), *(tutela.run(descend, {"levels": levels - 1}) if levels else [])]

    tasks = [single.submit(descend, {"levels": 3}) for _ in range(4)]
    assert [len(set(task.result())) for task in tasks] == [4] * 4


def test_nesting_past_32_levels_is_refused(instance, marks):
    def descend(marks):
        marks.add("level")
        tutela.run(descend, {"marks": marks})

    with pytest.raises(ConfigurationError, match="more than 32"):
        instance.run(descend, {"marks": marks})
    assert len(marks.all()) == 32


@pytest.mark.parametrize("end", ["timeout", "cancel", "crash", "return"])
def test_children_die_with_their_parent_and_are_compensated(pool, marks, end):
    def parent(marks):
        child = tutela.submit(actions.hang_and_compensate, {"marks": marks})
        marks.wait_for("running")
        if end == "crash":
            os._exit(1)
        if end != "return":
            child.result()

    task = pool.submit(parent, {"marks": marks}, timeout=1 if end == "timeout" else 30)
    marks.wait_for("running")
    if end == "cancel":
        task.cancel()
    if end == "return":
        task.result()
    else:
        with pytest.raises(TutelaError):
            task.result()
    assert not psutil.pid_exists(*marks.pids())
    assert [mark.split()[0] for mark in marks.all()[1:]] == ["running", "compensated"]


def test_grandchildren_die_too(pool, marks):
    def middle(marks):
        marks.add(os.getpid())
        tutela.run(actions.spin_with_descendants, {"marks": marks})

    task = pool.submit(lambda: tutela.run(middle, {"marks": marks}))
    marks.wait_for("running")
    with pytest.raises(ActionTimeoutError):
        task.result(0)
    assert [psutil.pid_exists(pid) for pid in marks.pids()] == [False] * 5


def test_a_parent_outlives_its_childs_timeout_and_cancel(single, marks):
    def parent(marks):
        task = tutela.submit(actions.hang, {"marks": marks})
        marks.wait_for("running")
        cancelled = task.cancel(), psutil.pid_exists(*marks.pids())
        try:
            tutela.run(actions.nap, timeout=0.01)
        except ActionTimeoutError as error:
            return cancelled, error.details["action"]

    assert single.run(parent, {"marks": marks}) == ((True, False), "nap")


def test_submit_chain_inline_and_threads_inside_a_worker(single):
    def double(n: int):
        return {"n": n * 2}

    def parent():
        with ThreadPoolExecutor(4) as threads:
            from_threads = list(threads.map(lambda n: tutela.run(actions.echo, {"value": n}), range(8)))
        return (
            [task.result() for task in [tutela.submit(actions.echo, {"value": n}) for n in range(50)]],
            tutela.run(Chain([Instruction(double, {"n": 1}), Instruction(double, timeout=0), double])),
            tutela.run(actions.pid, timeout=0) == os.getpid() != tutela.run(actions.pid),
            from_threads,
        )

    assert single.run(parent) == (list(range(50)), {"n": 8}, True, list(range(8)))


def test_a_childs_error_reaches_the_caller_with_its_cause(pool):
    def child():
        raise KeyError("sku")

    with pytest.raises(ActionError, match="'child' raised KeyError") as raised:
        pool.run(lambda: tutela.run(child))
    assert isinstance(raised.value.__cause__, KeyError)


def test_an_action_defined_inside_a_worker_can_be_a_child(pool):
    def parent(base):
        @tutela.action(retries=1)
        def child(n: int, ctx: Context) -> int:
            assert ctx.attempt == 2
            return base + n

        return tutela.run(child, {"n": "2"})

    assert pool.run(parent, {"base": 40}) == 42


def test_a_plain_function_as_a_child_is_sent_to_its_worker_once(single):
    calls = []

    def count():
        calls.append(None)
        return len(calls)

    assert single.run(lambda: [tutela.run(count) for _ in range(3)]) == [1, 2, 3]


def test_a_nested_call_whose_context_cannot_be_sent_is_refused(instance):
    def parent():
        import threading

        return tutela.run(lambda: None, context={"lock": threading.Lock()})

    with pytest.raises(tutela.InvalidInputError, match="cannot be sent"):
        instance.run(parent)
