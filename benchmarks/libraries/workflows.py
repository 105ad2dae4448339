"""Workflow engines. Each yields a function that runs one graph for each of some numbers, all at once.

Every step answers `number + 1`, and a run's answer is the list of what its steps answered.
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, TypeAlias, TypedDict

from benchmarks.cases.work import add_one
from benchmarks.libraries.floors import durable_sqlite

Engine: TypeAlias = Callable[[Sequence[int]], list[list[int]]]

STEPS, BRANCHES = 20, 100


def step_names(count: int) -> list[str]:
    return [f"step{index}" for index in range(count)]


def tutela_sequence(names: list[str], step: Any) -> Any:
    from tutela import Workflow

    transitions = {(name, "ok"): following for name, following in pairwise([*names, "done"])}
    return Workflow(
        f"sequence{len(names)}", initial=names[0], nodes=dict.fromkeys(names, step), transitions=transitions
    )


def tutela_fan_out(names: list[str], step: Any) -> Any:
    from tutela import Dataflow, Step, action

    join = action(timeout=0)(_join)
    branches = {name: Step(step, after=["split"]) for name in names}
    return Dataflow(f"fan_out{len(names)}", {"split": step, **branches, "join": Step(join, after=names)})


def _join(**context: Any) -> list[int]:
    return [answer for name, answer in context.items() if name.startswith("step")]


@contextmanager
def tutela(*, durable: bool = False, wide: bool = False) -> Iterator[Engine]:
    from tutela import Instance, action

    step = action(add_one) if durable else action(timeout=0)(add_one)
    names = step_names(BRANCHES if wide else STEPS)
    graph = (tutela_fan_out if wide else tutela_sequence)(names, step)

    def run_all(numbers: Sequence[int]) -> list[list[int]]:
        if len(numbers) == 1:
            results = [instance.run(graph, {"number": numbers[0]})]
        else:
            results = [task.result() for task in [instance.submit(graph, {"number": number}) for number in numbers]]
        return [result["join"] if wide else [result[name] for name in names] for result in results]

    with Instance("bench", storage="bench.db" if durable else None) as instance:
        yield run_all


@contextmanager
def tutela_function() -> Iterator[Engine]:
    from benchmarks.cases.functions import sequence
    from tutela import Instance

    def run_all(numbers: Sequence[int]) -> list[list[int]]:
        if len(numbers) == 1:
            return [instance.run(sequence, {"number": numbers[0], "steps": STEPS})]
        return [run.result() for run in [instance.start(sequence, {"number": n, "steps": STEPS}) for n in numbers]]

    with Instance("bench", storage="bench.db") as instance:
        yield run_all


class _State(TypedDict):
    number: int
    answers: Annotated[list[int], operator.add]


@contextmanager
def langgraph(*, durable: bool = False, wide: bool = False) -> Iterator[Engine]:
    from langgraph.graph import END, START, StateGraph

    builder: Any = StateGraph(_State)
    names = step_names(BRANCHES if wide else STEPS)
    for name in names:
        builder.add_node(name, lambda state: {"answers": [add_one(state["number"])]})
    edges: list[tuple[Any, str]] = list(pairwise([START, *names, END]))
    if wide:
        builder.add_node("split", lambda state: {}).add_node("join", lambda state: {})
        edges = [(START, "split"), *(("split", name) for name in names), (names, "join"), ("join", END)]
    for edge in edges:
        builder.add_edge(*edge)
    # Left to its default, LangGraph starts a step before the one before it is on disk.
    options = {"durability": "sync"} if durable else {}

    def run_all(numbers: Sequence[int]) -> list[list[int]]:
        inputs = [{"number": number, "answers": []} for number in numbers]
        configs = [{"configurable": {"thread_id": uuid.uuid4().hex}} for _ in numbers]
        return [state["answers"] for state in graph.batch(inputs, configs, **options)]  # A batch of one is `invoke`.

    if durable:
        from langgraph.checkpoint.sqlite import SqliteSaver

        with closing(durable_sqlite("bench.db")) as connection:
            graph = builder.compile(checkpointer=SqliteSaver(connection))
            yield run_all
    else:
        graph = builder.compile()
        yield run_all


@contextmanager
def dbos() -> Iterator[Engine]:
    from dbos import DBOS

    durable_sqlite("bench.db").close()  # write-ahead mode stays with the file, and DBOS is faster with it
    DBOS(config={"name": "bench", "system_database_url": "sqlite:///bench.db", "log_level": "WARNING"})
    step = DBOS.step()(add_one)

    @DBOS.workflow()
    def sequence(number: int) -> list[int]:
        return [step(number) for _ in range(STEPS)]

    def run_all(numbers: Sequence[int]) -> list[list[int]]:
        if len(numbers) == 1:
            return [sequence(numbers[0])]
        return [handle.get_result() for handle in [DBOS.start_workflow(sequence, number) for number in numbers]]

    DBOS.launch()
    try:
        yield run_all
    finally:
        DBOS.destroy()


durable_tutela, wide_tutela = partial(tutela, durable=True), partial(tutela, wide=True)
durable_langgraph, wide_langgraph = partial(langgraph, durable=True), partial(langgraph, wide=True)
