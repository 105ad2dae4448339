"""The checks of the queue. Its attempts are also held to `attempt_checks`."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from chaos.attempt_checks import attempts_by_work, hosts_replaceable
from chaos.ledger import Entries, of
from chaos.queue_workload import CONCURRENCY, KEY_CONCURRENCY, RATE


class _Span(NamedTuple):
    """The time in which an attempt is known to have been running. One that was killed is known only at its start."""

    since: float
    until: float
    task: str
    key: str


def _spans(entries: Entries, with_orphans: bool = False) -> list[_Span]:
    """Return the attempts' spans. A dead host's slots are free at once, and its workers are killed a moment later."""
    spans, replaceable = [], {} if with_orphans else hosts_replaceable(entries)
    for (_, name), attempts in attempts_by_work(entries).items():
        for each in attempts if name.startswith("queued") else ():
            cuts = [since for since, until in replaceable.get(each["host"], ()) if each["time"] <= until]
            if (until := min([each.get("ended", each["time"]), *cuts])) >= each["time"]:
                spans.append(_Span(each["time"], until, name, each["key"]))
    return sorted(spans)


def _crowds(spans: list[_Span]) -> Iterator[tuple[_Span, list[_Span]]]:
    """Yield each span with those that were running as it began."""
    running: list[_Span] = []
    for span in spans:
        running = [each for each in running if each.until > span.since]
        yield span, running
        running = [*running, span]


def tasks_lost(entries: Entries) -> Iterator[str]:
    audited = max((position for position, each in enumerate(entries) if each["kind"] == "slots"), default=0)
    tasks, attempts = {each["id"]: each for each in of(entries, "task")}, attempts_by_work(entries)
    for each in of(entries[:audited], "acknowledged", "enqueue"):
        if each["answer"] not in tasks:
            yield f"the task {each['answer']} of {each['mark']} is not in the store"
    marks = {each["mark"] for each in tasks.values()}
    for each in of(entries[:audited], "acknowledged", "signal"):
        if each["type"] == "enqueue" and each["mark"] not in marks:
            yield f"the turn of {each['mark']} was applied without its task"
    for id, task in tasks.items():
        has_ended = any("ended" in each for each in attempts.get((task["mark"], f"queued {id}"), []))
        if task["status"] != "failure" and not (
            task["status"] == "success" and task["result"] == task["mark"] and has_ended
        ):
            yield f"the task {id} of {task['mark']} is {task['status']}, with the result {task['result']!r}"


def tasks_doubled(entries: Entries) -> Iterator[str]:
    for span, running in _crowds(_spans(entries)):
        if any(each.task == span.task for each in running):
            yield f"{span.task} began at {span.since:.3f} while it was running"
    ids = defaultdict(set)
    for each in of(entries, "task"):
        ids[each["mark"]].add(each["id"])
    for each in of(entries, "request", "signal"):
        if len(ids[each["mark"]]) > 1:
            yield f"the turn of {each['mark']} enqueued {len(ids[each['mark']])} tasks"


def limits_passed(entries: Entries) -> Iterator[str]:
    for span, running in _crowds(spans := _spans(entries)):
        if len(running) >= CONCURRENCY:
            yield f"{span.task} began at {span.since:.3f} beside {len(running)} others"
        if sum(each.key == span.key for each in running) >= KEY_CONCURRENCY:
            yield f"{span.task} began at {span.since:.3f} while its key {span.key} had no free slot"
    # The rate bounds claims. Those made before a window can still begin in it, but each holds a slot.
    most = RATE.count + CONCURRENCY
    for first, last in zip(spans, spans[most:], strict=False):
        if last.since - first.since < RATE.per:
            yield f"{most + 1} tasks began within {last.since - first.since:.3f} s from {first.since:.3f}"


def slots_leaked(entries: Entries) -> Iterator[str]:
    for number, each in enumerate(of(entries, "slots")):
        if not each["are_free"]:
            yield f"at audit {number}, the idle queue did not run {CONCURRENCY} tasks at once and one of each key"


def outcomes_allowed(entries: Entries) -> Counter[str]:
    def crowded(spans: list[_Span]) -> int:
        return sum(
            len(running) >= CONCURRENCY or any(each.key == span.key for each in running)
            for span, running in _crowds(spans)
        )

    return +Counter({"tasks begun beside a replaced host's": crowded(_spans(entries, True)) - crowded(_spans(entries))})
