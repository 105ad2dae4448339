"""Random workflows under random events, with no I/O. A run read back at every turn must match one that is not."""

import random

import pytest

from tests.workflows.parts import Ledger, line
from tutela import ActionError, Await, Chain, Dataflow, FanOut, Human, Map, Signal, Step, TaskCancelledError, Workflow
from tutela.storage.batch import StoredEntity, WriteBatch
from tutela.workflows.engine import recovery, serialization, signals
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.results import StepResult
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.snapshot import describe
from tutela.workflows.status import ENDED

task = Ledger().step("task")


def any_node(chance, depth):
    timeout = chance.choice([None, 3.5, 8.5])
    leaves = [
        task,
        task,
        Human("Go?", timeout=timeout, context_keys=[]),
        Await("go", timeout=timeout),
        Chain([task] * 2),
    ]
    if depth == 0 or chance.random() < 0.3:
        return chance.choice(leaves)
    limits = {"on_error": chance.choice(["fail_fast", "collect_partial"]), "max_concurrency": chance.choice([None, 1])}
    match chance.randrange(3):
        case 0:
            return FanOut({name: any_node(chance, depth - 1) for name in "ab"}, **limits)
        case 1:
            return Map(any_node(chance, depth - 1), "items", **limits)
    return any_workflow(chance, depth - 1)


def any_workflow(chance, depth):
    a, b, c = (any_node(chance, depth) for _ in range(3))
    options = {
        "saga": chance.random() < 0.6,
        "deadline": chance.choice([None, None, 6.25, 20.25]),
        "on_deadline": chance.choice(["finish", "kill"]),
    }
    match chance.randrange(3):
        case 0:
            return line({"a": a, "b": b, "c": c}, **options)
        case 1:
            transitions = {("a", "error"): "b", ("a", "*"): "c", ("b", "*"): "c", ("c", "*"): "done"}
            return Workflow("mending", initial="a", nodes={"a": a, "b": b, "c": c}, transitions=transitions, **options)
    steps = {"a": a, "b": b, "c": Step(c, after=["a", "b"], join="any", on=chance.choice(["ok", "error"]))}
    return Dataflow("graph", steps, max_concurrency=chance.choice([None, 1]), **options)


class Driver:
    def __init__(self, workflow, *, forgetful):
        self.workflow, self.forgetful, self.parts = workflow, forgetful, {}
        self.run = RunState("r")
        self.run.changed = {}
        signals.set_workflow(self.run, workflow._node)

    def turn(self, now, event):
        run = self.run
        run.pass_time(now)
        event(run)
        run.settle()
        commands, run.commands, change = run.commands, [], WriteBatch()
        serialization.write_changes(run, ("runs", "r"), change)
        self.parts |= {key[2:]: data for key, data in change.parts.items()}
        self.body = change.state_rows.get(("runs", "r")) or self.body
        read_back = serialization.read_stored(
            "r", StoredEntity(self.body, {key: data for key, data in self.parts.items() if data})
        )
        assert (read_back.seq, self.body.status) == (run.seq, run.status)
        if self.forgetful:
            self.run = read_back
            recovery.attach(self.run, self.workflow._node, still_running=run.tasks)
            recovery.resume(self.run, now)
        return [(type(command), command.task) for command in commands if type(command) in (StartStep, CancelStep)]


def any_event(chance, run, cancelled):
    if chance.random() < 0.02:
        signal = Signal("run.cancel")
    elif run.tasks and chance.random() < 0.8:
        task_id, luck = chance.choice(sorted(run.tasks)), chance.random()
        error = (
            ActionError("no") if luck < 0.1 else TaskCancelledError() if task_id in cancelled and luck < 0.6 else None
        )
        result = StepResult(task_id, {"n": task_id.step_id}, "suspend" if luck > 0.95 else "ok", error=error)
        return lambda run: run.take_result(result)
    elif run.requests:
        request = chance.choice(sorted(request.id for request in describe(run).requests))
        signal = Signal("run.respond", {"request_id": request, "response": "approved"})
    elif "go" in run.workflow.awaited_signals:
        signal = Signal("go", 1)
    else:
        signal = Signal("run.resume")
    return lambda run: signals.apply(run, signal, None, open_ended=False)


@pytest.mark.filterwarnings("ignore::tutela.DefinitionWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_run_ends_the_same_however_often_it_is_read_back(seed):
    chance = random.Random(seed)
    for _ in range(20):
        workflow = any_workflow(chance, depth=2)
        steady, forgetful = drivers = Driver(workflow, forgetful=False), Driver(workflow, forgetful=True)
        commands, now = [], 0

        def take_turn(event, now, commands=commands, drivers=drivers):
            first, second = (driver.turn(now, event) for driver in drivers)
            assert first == second
            commands += first

        take_turn(lambda run: signals.feed(run, {"items": [1, 2]}, {}), now)
        while steady.run.status not in ENDED:
            assert now < 1000, "it is stuck"
            take_turn(any_event(chance, steady.run, {task_id for kind, task_id in commands if kind is CancelStep}), now)
            take_turn(lambda run: None, now := now + 1)
        assert describe(forgetful.run).to_dict() == describe(steady.run).to_dict()
        launched = [task_id for kind, task_id in commands if kind is StartStep]
        assert (len(launched), steady.run.tasks, steady.run.requests) == (len(set(launched)), set(), {})
        if workflow.saga and steady.run.status != "success":
            succeeded = {step.id for step in steady.run.steps.values() if step.success_seq}
            assert {task.step_id for task in launched if task.undo} == succeeded
