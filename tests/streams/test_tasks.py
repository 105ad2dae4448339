"""The stream and the progress of a submitted task."""

import asyncio
import dataclasses
import threading

import pytest

import tutela
from tests.streams import actions
from tests.streams.actions import count, counting, crashes_once, data, fails
from tests.waiting import WAIT_LIMIT
from tutela import ActionError, Actor, Chain, Child, ConfigurationError, Context, InvalidOutputError, Progress, action
from tutela.exec import streams

EVERYWHERE = ["count", "count_async", "count_inline", "nested", "nested_async", "nested_in_inline", "inline_in_nested"]


@pytest.fixture(scope="module")
def instance():
    """The tests share an instance, because starting its workers takes longer than they do."""
    with tutela.Instance("streams", default_backoff=0) as opened:
        yield opened


@pytest.mark.parametrize("name", EVERYWHERE)
def test_entries_are_read_while_the_action_runs(instance, tmp_path, name):
    task = instance.submit(getattr(actions, name), {"gate": str(tmp_path / "gate")})
    reader = iter(task.stream())
    assert [next(reader).data for _ in range(3)] == [0, 1, 2]
    assert task.progress == Progress(3, 3, "counting") and not task.done()
    (tmp_path / "gate").touch()
    assert [(each.data, each.step, each.attempt, each.number) for each in reader] == [("last", None, 1, 4)]
    assert data(task.stream()) == [0, 1, 2, "last"]
    assert data(task.stream(after=2)) == [2, "last"]


def test_tasks_that_share_a_worker_keep_their_streams_apart(instance):
    async def read(to):
        return [entry.data async for entry in instance.submit(actions.count_async, {"to": to}).stream()]

    async def main():
        return await asyncio.gather(*map(read, range(20)))

    assert asyncio.run(main()) == [list(range(to)) for to in range(20)]


def test_a_reader_that_stalls_or_leaves_does_not_affect_the_task(instance):
    task = instance.submit(count, {"to": 5000})
    next(reader := iter(task.stream()))
    assert task.result(WAIT_LIMIT) == {"counted": 5000}
    reader.close()
    assert data(task.stream()) == list(range(5000))


def test_what_a_crashed_attempt_wrote_is_kept_under_its_number(instance):
    entries = instance.submit(crashes_once).stream()
    assert [(each.data, each.attempt) for each in entries] == [("try 1", 1), ("try 2", 2)]


def test_the_stream_of_a_failed_task_ends_without_its_error(instance):
    task = instance.submit(fails)
    assert data(task.stream()) == ["before"] and task.progress is None
    with pytest.raises(ActionError):
        task.result()


def test_on_error_writes_under_the_attempt_that_failed(instance):
    @action(timeout=0, retries=1)
    def broken():
        raise ActionError("no")

    @broken.on_error(timeout=0)
    def clean_up(params, error, ctx: Context):
        ctx.stream("cleaned")

    assert [each.attempt for each in instance.submit(broken).stream()] == [1, 2]


def test_chains_and_workflows_name_their_steps(instance):
    assert [each.step for each in instance.submit(Chain([count, fails]), {"to": 1}).stream()] == ["count", "fails"]
    entries = instance.submit(counting, {"to": 1}).stream()
    assert [(each.step, each.attempt) for each in entries] == [("first", 1), ("second", 1), ("second", 2)]


@action
def reads_its_child():
    return data(tutela.submit(count).stream())


class Reader(Actor):
    def on_receive(self, message):
        return reads_its_child()


@pytest.mark.system
def test_a_worker_and_a_process_actor_read_the_tasks_that_they_submit(instance):
    assert instance.run(reads_its_child) == [0, 1, 2]
    assert instance.spawn(Child(Reader, process=True)).ask("read", timeout=WAIT_LIMIT) == [0, 1, 2]


@action
def leaves_a_thread(ctx: Context):
    threading.current_thread().write_late = lambda: ctx.stream("late")


@action
def runs_what_was_left(ctx: Context):
    threading.current_thread().write_late()
    ctx.stream("own")


def test_an_ended_attempt_cannot_write_to_the_next_task_of_its_worker():
    with tutela.Instance("one-worker", max_workers=1) as instance:
        (first := instance.submit(leaves_a_thread)).result()
        assert data(instance.submit(runs_what_was_left).stream()) == ["own"]
        assert data(first.stream()) == []


def test_an_item_is_copied_as_plain_data(instance):
    @dataclasses.dataclass
    class Line:
        words: list

    def write(ctx: Context):
        ctx.stream(line := Line(["a"]))
        line.words.append("b")

    assert data(instance.submit(write, timeout=0).stream()) == [{"words": ["a"]}]


def test_bad_items_and_progress_are_refused():
    for item in (object(), "x" * streams.MAX_ITEM_BYTES):
        with pytest.raises(InvalidOutputError):
            Context().stream(item)
    for arguments in ((-1,), ("1",), (float("nan"),), (10**400,), (1, float("inf")), (1, 2, 3)):
        with pytest.raises(ConfigurationError):
            Context().progress(*arguments)


def test_a_stream_past_its_limit_keeps_the_newest_entries_and_says_so(instance, monkeypatch, caplog):
    monkeypatch.setattr(streams, "MAX_STREAM_BYTES", 10 * (streams.ENTRY_OVERHEAD + 1))
    (task := instance.submit(count, {"to": 100})).result()
    assert [(each.number, each.data) for each in task.stream()] == [(n + 1, n) for n in range(90, 100)]
    assert caplog.text.count("oldest entries are dropped") == 1


@tutela.workflow
async def counts_twice(flow: tutela.WorkflowContext):
    await flow.run(count, {"to": 1}, name="one")
    await flow.run(count, {"to": 2}, name="two")


def test_the_steps_of_a_function_workflow_stream(instance):
    run = instance.start(counts_twice)
    assert [(each.step, each.data) for each in run.stream()] == [("one", 0), ("two", 0), ("two", 1)]
    assert run.snapshot().steps["two"].progress == Progress(2, 2, "counting")
