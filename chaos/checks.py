"""The checks of a ledger. Each is a pure function from the entries to the guarantees that were broken."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from chaos import attempt_checks, queue_checks
from chaos.ledger import Entries, Entry, of
from chaos.saga_workload import ATTEMPTED, STEPS
from chaos.workload import TICK_EVERY

_FOLLOWERS = {"emit": 2, "timer": 1, "task": 1, "slow_task": 1, "slow_task_once": 1}
_STATUS = {"succeed": "success", "fail": "failure", "cancel": "cancelled"}
_ERRORS = {"StorageError", "ActorDeadError", "WorkerCrashedError", "ActionTimeoutError", "RunBlockedError"}
_FEWEST_DEATHS = 2
"""Three deliveries must be lost, but the first is presumed lost if the signal's agent has moved."""
_FUNCTION_DEATHS = 3
_CRASHES = {"actors/plain": "crash actor", "agents/clock/": "crash timer", "agents/account/": "crash agent"}
GROWTH = {"blocks": 15_000, "rss": 16 * 2**20, "threads": 8, "descriptors": 8, "children": 2}
"""How much a host may grow between its first and last audits, because caches fill and idle threads exit late."""


def marks_owed(entries: Entries, kind: str = "acknowledged") -> set[tuple[str, str]]:
    """Return the (account, mark) pairs that must be applied: one for each signal, and one for each that its turn
    caused.
    """
    owed = set()
    for each in of(entries, kind, "signal"):
        owed.add((each["account"], each["mark"]))
        receiver = each["to"] if each["type"] == "emit" else each["account"]
        owed |= {(receiver, f"{each['mark']}+{part + 1}") for part in range(_FOLLOWERS.get(each["type"], 0))}
    return owed


def marks_found(entries: Entries) -> Counter[tuple[str, str]]:
    """Count how often each (account, mark) pair was applied."""
    return Counter((each["id"], mark["mark"]) for each in of(entries, "account") for mark in each["marks"])


def signals_lost(entries: Entries) -> Iterator[str]:
    audited = max((position for position, each in enumerate(entries) if each["kind"] == "account"), default=0)
    for account, mark in sorted(marks_owed(entries[:audited]) - marks_found(entries).keys()):
        yield f"{mark} never reached {account}"


def signals_doubled(entries: Entries) -> Iterator[str]:
    sent = marks_owed(entries, "request")
    for (account, mark), count in marks_found(entries).items():
        if count > ((account, mark) in sent):
            yield f"{account} applied {mark} {count} times, and it was sent {int((account, mark) in sent)}"


def signals_out_of_order(entries: Entries) -> Iterator[str]:
    latest: dict[tuple[str, str], int] = {}
    set_aside = {each["mark"] for each in of(entries, "dead letter")}  # A retry puts one at the end of the inbox.
    for each in of(entries, "account"):
        for mark in (mark for mark in each["marks"] if "sender" in mark and mark["mark"] not in set_aside):
            pair = mark["sender"], each["id"]
            if mark["number"] < latest.get(pair, 0):
                yield f"{pair[1]} applied signal {mark['number']} of {pair[0]} ({mark['mark']}) after {latest[pair]}"
            latest[pair] = mark["number"]


def fields_lost(entries: Entries) -> Iterator[str]:
    stamps: Counter[str] = Counter()
    for each in of(entries, "account"):
        for mark in (mark for mark in each["marks"] if "stamp" in mark):
            if mark["stamp"] != stamps[each["id"]] + 1:
                yield f"the added field of {each['id']} went from {stamps[each['id']]} to {mark['stamp']}"
            stamps[each["id"]] = mark["stamp"]


def dead_letters(entries: Entries) -> Iterator[str]:
    """Report a signal that was set aside, unless its route is new or enough hosts were lost since it was sent."""
    sent = {each["mark"]: each["at"] for each in of(entries, "request", "signal")}
    ends = [each["at"] for each in attempt_checks.hosts_lost(entries)]
    old_hosts = [each["host"] for each in of(entries, "started") if each["release"] == 1]
    for each in of(entries, "dead letter"):
        since = sent.get((each["mark"] or "").partition("+")[0], 0)
        if "host died" not in each["reason"]:
            if each["type"] != "added" or not old_hosts:
                yield f"{each['type']} for {each['id']} was set aside: {each['reason']}"
        elif (deaths := sum(since <= at <= each["at"] for at in ends)) < _FEWEST_DEATHS:
            yield f"{each['mark']} was set aside after {deaths} deaths: {each['reason']}"


def ticks(entries: Entries) -> Iterator[str]:
    """Report two ticks of a job for one time, a job that ticks after its replacement has, and a job that is silent."""
    times, latest = defaultdict(list), {}
    for each in of(entries, "clock"):
        for mark in each["marks"]:
            job = each["id"], mark["mark"], mark["winding"]
            if job in times and latest[job[:2]] != job:
                yield f"{job} ticked at {mark['time']}, after the job that replaced it"
            times[job].append(mark["time"])
            latest[job[:2]] = job
    for job, planned in times.items():
        for earlier, later in itertools.pairwise(sorted(planned)):
            if later - earlier < TICK_EVERY / 2:
                yield f"{job} ticked at {earlier} and again at {later}"
    for each in of(entries, "silent"):
        yield f"no tick after the faults from {each['jobs']}"


def steps_repeated(entries: Entries) -> Iterator[str]:
    """Report steps that ran again after they finished, or whose idempotency key changed.

    A step is known to have finished once its output has reached another step, an undo or a caller.
    """
    finished: dict[tuple[str, str], str] = {}
    keys: dict[tuple[str, str, str], str] = {}
    for each in entries:
        if each["kind"] in ("step", "undo"):
            step = each["run"], each["step"]
            if keys.setdefault((each["kind"], *step), each["key"]) != each["key"]:
                yield f"{each['kind']} {step} changed its idempotency key"
            if each["kind"] == "step" and step in finished:
                yield f"{step} ran again on {each['host']} after it had finished"
        for name, token in _outputs_seen(each).items():
            if finished.setdefault((each["run"], name), token) != token:
                yield f"{each['run'], name} finished twice, with different outputs"


def _outputs_seen(entry: Entry) -> dict[str, str]:
    if entry["kind"] == "undo":
        return {entry["step"]: entry["token"]}
    if entry["kind"] == "acknowledged" and entry["method"] == "run":
        return dict(entry["answer"]["tokens"])
    return dict(entry.get("saw", {}))


def _functions_killed(entries: Entries) -> set[str]:
    """Return the runs that failed because their function's worker died, and that lasted through enough kills for it."""
    kills = [
        each for each in of(entries, "fault") if each["fault"] in ("kill worker", "kill spawner", "freeze spawner")
    ]
    sent = {each["run"]: each["at"] for each in of(entries, "request", "run")}
    return {
        each["run"]
        for each in of(entries, "acknowledged", "run")
        if "worker that was running action 'function'" in each["answer"]["error"]
        and sum(sent[each["run"]] <= kill["at"] and kill["since"] <= each["at"] for kill in kills) >= _FUNCTION_DEATHS
    }


def sagas(entries: Entries) -> Iterator[str]:
    finished: defaultdict[str, set[str]] = defaultdict(set)
    undone: defaultdict[str, list[str]] = defaultdict(list)
    parents: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for each in entries:
        if outputs := _outputs_seen(each):
            finished[each["run"]] |= outputs.keys()
        if each["kind"] == "undo":
            undone[each["run"]].append(each["step"])
        elif each["kind"] == "step":
            parents[each["run"], each["step"]] |= each["saw"].keys()
    failed = {(each["owner"], each["name"]) for each in of(entries, "failed")}
    crashed = {
        each["owner"] for each in of(entries, "failed") if each["name"] in ATTEMPTED and each["error"] != "ActionError"
    }
    crashed |= _functions_killed(entries)
    for each in of(entries, "acknowledged", "run"):
        run, status = each["run"], each["answer"]["status"]
        order = list(dict.fromkeys(undone[run]))
        in_turn = [step for step in order if (run, f"undo {step}") not in failed]  # The others were retried later.
        # A step may run out of attempts. `attempt_checks` judges whether it did.
        if status != _STATUS[each["ending"]] and not (status == "failure" and run in crashed):
            yield f"{run} was to {each['ending']}, and ended as {status}: {each['answer']['error']}"
        elif status == "success" and (order or finished[run] != set(STEPS)):
            yield f"{run} succeeded with {sorted(finished[run])} done and {order} undone"
        elif status != "success" and finished[run] != set(order):
            yield f"{run} ended as {status} with {sorted(finished[run] - set(order))} not undone"
        elif any(first in parents[run, later] for first, later in itertools.combinations(in_turn, 2)):
            yield f"{run} was undone in the order {order}"


def calls(entries: Entries) -> Iterator[str]:
    for each in of(entries, "unresolved"):
        yield f"never resolved: {each['what']}"
    for each in of(entries, "closed"):
        if each["unanswered"]:
            yield f"{each['host']} closed and left {each['unanswered']} calls waiting"
    for each in of(entries, "acknowledged"):
        if "value" in each and each["answer"] != each["value"]:
            yield f"the call {each['value']} got the answer {each['answer']}"
    for each in of(entries, "refused"):
        if each["error"] == "foreign" or not (each["closing"] or each["error"] in _ERRORS):
            yield f"{each['method']} on {each['host']} raised {each['error']}: {each['text']}"


def surprises(entries: Entries) -> Iterator[str]:
    for each in of(entries, "surprise"):
        yield f"{each['host']}: {each['text']}"


def _leak_of(*resources: str) -> Callable[[Entries], Iterator[str]]:
    def check(entries: Entries) -> Iterator[str]:
        for resource in resources:
            for host, gained in growth(entries, resource).items():
                if gained > GROWTH[resource]:
                    yield f"{host} gained {gained} {resource} between audits"
            for each in of(entries, "closed") if resource not in ("blocks", "rss") else ():
                if (left := each["after"][resource] - each["before"][resource]) > 0:
                    yield f"{each['host']} closed and kept {left} {resource}"
        for each in of(entries, "orphan") if "children" in resources else ():
            yield f"{each['command']} ({each['status']}) outlived its parent under {each['host']}"

    return check


def growth(entries: Entries, resource: str) -> dict[str, int]:
    """Return a resource's growth in each host that was audited twice, less what its child processes account for."""
    per_process = {"descriptors": 2, "children": 1}.get(resource, 0)
    per_worker = 2 if resource == "descriptors" else 0  # A worker also has a pipe, so it holds four in all.
    readings = defaultdict(list)
    for each in of(entries, "measured"):
        readings[each["host"]].append(each[resource] - per_process * each["processes"] - per_worker * each["workers"])
    return {host: seen[-1] - seen[0] for host, seen in readings.items() if len(seen) > 1}


CHECKS: dict[str, Callable[[Entries], Iterator[str]]] = {
    "signal lost": signals_lost,
    "signal doubled": signals_doubled,
    "signal out of order": signals_out_of_order,
    "field lost": fields_lost,
    "dead letter": dead_letters,
    "tick": ticks,
    "failed without running": attempt_checks.failed_without_running,
    "attempt skipped": attempt_checks.attempts_skipped,
    "budget exceeded": attempt_checks.budgets_exceeded,
    "attempt went back": attempt_checks.attempts_gone_back,
    "task lost": queue_checks.tasks_lost,
    "task doubled": queue_checks.tasks_doubled,
    "limit passed": queue_checks.limits_passed,
    "slot leak": queue_checks.slots_leaked,
    "step repeated": steps_repeated,
    "saga": sagas,
    "call": calls,
    "internal error": surprises,
    "process leak": _leak_of("children"),
    "thread leak": _leak_of("threads"),
    "descriptor leak": _leak_of("descriptors"),
    "memory growth": _leak_of("blocks", "rss"),
}


def violations(entries: Entries) -> dict[str, list[str]]:
    return {name: found for name, check in CHECKS.items() if (found := list(check(entries)))}


def faults_landed(entries: Entries) -> Counter[str]:
    crashed = (kind for each in of(entries, "crashed") for path, kind in _CRASHES.items() if path in each["actor"])
    return Counter(each["fault"] for each in of(entries, "fault")) + Counter(crashed)


def work_checked(entries: Entries) -> Counter[str]:
    return Counter(
        {
            "requests": len(of(entries, "acknowledged")),
            "signals": marks_found(entries).total(),
            "ticks": sum(len(each["marks"]) for each in of(entries, "clock")),
            "runs": len(of(entries, "acknowledged", "run")),
            "steps": len(of(entries, "step")),
            "undos": len(of(entries, "undo")),
            "attempts": len(of(entries, "attempt")),
            "queued tasks": len({each["id"] for each in of(entries, "task")}),
        }
    )


def outcomes_allowed(entries: Entries) -> Counter[str]:
    """Count the unwelcome outcomes that the manual allows, and that the checks therefore only bound."""
    letters = Counter(
        "dead letters after host deaths" if "host died" in each["reason"] else "dead letters of a new route"
        for each in of(entries, "dead letter")
    )
    letters["functions failed by kills"] = len(_functions_killed(entries))
    return letters + attempt_checks.outcomes_allowed(entries) + queue_checks.outcomes_allowed(entries)
