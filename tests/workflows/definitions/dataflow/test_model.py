"""Random graphs, failures, skips and orders of completion, against an evaluator that takes one step at a time."""

import random
from collections import Counter
from typing import NamedTuple

import pytest

from tests.workflows.definitions.dataflow.stage import ByHand
from tests.workflows.parts import statuses
from tutela import Dataflow, Instruction, Step, action

OUTCOMES = ["ok"] * 7 + ["error", "error", "odd"]


class Planned(NamedTuple):
    on: dict
    join: str
    wanted: list
    """This and `ends` have one entry for each input."""
    ends: list


@action
def work(step, number, **seen): ...


@work.undo
def undo(params, result): ...


def random_plan(rng, inputs):
    """Return a random graph, in which parents come before their followers."""
    plan = {}
    for position in range(rng.randint(1, 9)):
        parents = rng.sample(sorted(plan), rng.randint(0, min(3, position)))
        plan[f"s{position}"] = Planned(
            {parent: rng.choice(OUTCOMES) for parent in parents},
            rng.choice(["all", "any"]),
            [rng.random() > 0.1 for _ in range(inputs)],
            rng.choices(OUTCOMES, k=inputs),
        )
    return plan


def dataflow_of(rng, plan, **options):
    def step(name, planned):
        def when(context):
            return planned.wanted[context["number"]]

        return Step(Instruction(work, {"step": name}), after=planned.on, on=planned.on, join=planned.join, when=when)

    return Dataflow("random", {name: step(name, plan[name]) for name in rng.sample(sorted(plan), len(plan))}, **options)


def ancestors(plan, name):
    return {each for parent in plan[name].on for each in (parent, *ancestors(plan, parent))}


def evaluate(plan, number):
    """Return the outcome of each step that runs, and the result, which is None if the input fails."""
    ran = {}
    for name, planned in plan.items():
        met = [ran.get(parent) == outcome for parent, outcome in planned.on.items()]
        if planned.wanted[number] and (all(met) or (planned.join == "any" and any(met))):
            ran[name] = planned.ends[number]
    handled = {parent for name in ran for parent, outcome in plan[name].on.items() if outcome == "error"}
    followed = {parent for each in plan.values() for parent, outcome in each.on.items() if outcome != "error"}
    result = {name: (name, number) for name, outcome in ran.items() if outcome != "error" and name not in followed}
    unhandled = [name for name, outcome in ran.items() if outcome == "error" and name not in handled]
    return ran, None if unhandled or not result else result


def play(rng, plan, inputs, *, limit, saga, stepping):
    """Feed, step and answer in a random order. Returns each input's finished steps and undos, and the last snapshot."""
    hand = ByHand(dataflow_of(rng, plan, max_concurrency=limit, saga=saga))
    hand.send("run.set_mode", {"mode": "step" if stepping else "auto"})
    ran, undone = [{} for _ in range(inputs)], [[] for _ in range(inputs)]
    unfed, started, seen = list(range(inputs)), Counter(), []
    while moves := [*hand.tasks, *["feed"] * bool(unfed), *["step"] * bool(stepping and hand.snapshot.held)]:
        move = rng.choice(moves)
        if move == "feed":
            new = hand.send("run.feed", {"number": unfed.pop(0)})
        elif move == "step":
            new = hand.send("run.step")
        elif move.undo:
            undone[move.params["number"]].append(move.params["step"])
            new = hand.answer(move, result=None)
        else:
            name, number = move.params["step"], move.params["number"]
            assert not undone[number], "the unwind began while a step was running"
            outcome = ran[number][name] = plan[name].ends[number]
            reply = {"error": name} if outcome == "error" else {"result": (name, number), "outcome": outcome}
            new = hand.answer(move, **reply)
        for params in (task.params for task in new if not task.undo):
            started[params["step"], params["number"]] += 1
            seen.append((params, dict(ran[params["number"]])))
        running = sum(not task.undo for task in hand.tasks)
        assert running <= (limit or running)
        assert running == limit or not hand.snapshot.queued, "a step was queued while a slot was free"
    assert set(started.values()) <= {1}
    for params, finished in seen:
        number, above = params["number"], ancestors(plan, params["step"])
        assert above & ran[number].keys() <= finished.keys(), "a step began before an ancestor had finished"
        outputs = {name: (name, number) for name in above if finished.get(name, "error") != "error"}
        assert {name: value for name, value in params.items() if name in plan} == outputs
    return ran, undone, hand.snapshot


@pytest.mark.parametrize("saga", [False, True])
@pytest.mark.parametrize("batch", range(2))
def test_a_dataflow_agrees_with_the_sequential_evaluator(batch, saga):
    endings = Counter()
    for seed in range(40 * batch, 40 * batch + 40):
        print("seed", seed)
        rng = random.Random(seed)
        plan = random_plan(rng, inputs := rng.randint(1, 3))
        limit, stepping = rng.choice([None, 1, 2, 3]), rng.random() < 0.3
        ran, undone, snapshot = play(rng, plan, inputs, limit=limit, saga=saga, stepping=stepping)
        for number in range(inputs):
            expected, result = evaluate(plan, number)
            if saga and "error" in expected.values():
                result = None
                check_cut_short(plan, ran[number], number)
            else:
                assert ran[number] == expected
            owed = [name for name, outcome in ran[number].items() if outcome != "error" and saga and result is None]
            assert sorted(undone[number]) == sorted(owed)
            for position, name in enumerate(undone[number]):
                assert ancestors(plan, name).isdisjoint(undone[number][:position])
        assert (snapshot.status, snapshot.result) == ("failure" if result is None else "success", result)
        assert {name for name, status in statuses(snapshot).items() if status != "skipped"} == ran[-1].keys()
        endings[snapshot.status] += 1
    assert min(endings["success"], endings["failure"]) >= 5


def check_cut_short(plan, ran, number):
    """Check that each step had a cause and that no error step was missed. The exact steps depend on timing."""
    assert "error" in ran.values()
    for name, planned in plan.items():
        met = [outcome for parent, outcome in planned.on.items() if ran.get(parent) == outcome]
        due = planned.wanted[number] and (len(met) == len(planned.on) or (planned.join == "any" and bool(met)))
        assert (name in ran) == due or (due and "error" not in met)
