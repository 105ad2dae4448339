"""The checks of attempts: of steps, undos, agents' tasks and queued tasks.

An attempt is counted on disk just before it begins, so a kill between the two uses one that leaves no trace. Each such
gap needs an excuse: a fault at the right time, which has not already excused as many as it can.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from chaos.host import MAX_WORKERS
from chaos.ledger import Entries, Entry, of

Work = tuple[str, str]
"""The owner and the name of a piece of work."""
_SLACK = 0.5
"""The seconds by which the ledger's time of a fault may differ from that at which a host meets it."""
_LEASE_LOST = re.compile("^this process's lease on .* ran out|^a commit that seemed to fail had succeeded")


class _Gap(NamedTuple):
    """An attempt that was used but did not run, and the times between which that happened."""

    until: float
    since: float
    work: Work
    shares_worker: bool


@dataclasses.dataclass
class _Excuse:
    since: float
    until: float
    room: int
    """How many more attempts of plain actions it can have cost. Those of async actions are counted in groups."""


def hosts_lost(entries: Entries) -> Entries:
    """Return the entries at which a host was killed, or found that it had lost its lease."""
    kills = [each for each in of(entries, "fault") if each["fault"] == "kill host"]
    return kills + [each for each in of(entries, "log") if _LEASE_LOST.match(each["text"])]


def hosts_replaceable(entries: Entries) -> dict[str, list[tuple[float, float]]]:
    """Return the spans of time in which another host may have taken over a host's work without its knowledge."""
    spans = defaultdict(list)
    for each in of(entries, "fault"):
        if each["fault"] == "kill host":
            spans[each["host"]].append((each["since"], math.inf))
        elif each["fault"] == "freeze host":
            spans[each["host"]].append((each["at"] - _SLACK, each["at"] + 2 * _SLACK))
    return spans


def attempts_by_work(entries: Entries) -> dict[Work, Entries]:
    """Return the attempts of each piece of work, in order. One that ended by itself has the time of that as `ended`."""
    attempts: defaultdict[Work, Entries] = defaultdict(list)
    for each in entries:
        if each["kind"] == "attempt":
            attempts[each["owner"], each["name"]].append(dict(each))
        elif each["kind"] == "attempt ended":
            for begun in attempts[each["owner"], each["name"]]:
                if (begun["pid"], begun["number"]) == (each["pid"], each["number"]):
                    begun.setdefault("ended", each["time"])
    return dict(attempts)


def _requested_at(entries: Entries) -> dict[str, float]:
    return {each.get("run") or each.get("mark", ""): each["at"] for each in of(entries, "request")}


def _failures(entries: Entries) -> dict[Work, Entry]:
    return {(each["owner"], each["name"]): each for each in reversed(of(entries, "failed"))}


def _excuses(entries: Entries, with_closes: bool) -> list[_Excuse]:
    cut_off = {
        each["pid"] for attempts in attempts_by_work(entries).values() for each in attempts if "ended" not in each
    }
    excuses = [_Excuse(each.get("since", each["at"]), each["at"], MAX_WORKERS + 1) for each in hosts_lost(entries)]
    for each in of(entries, "fault"):
        if each["fault"] == "kill worker":
            excuses.append(_Excuse(each["since"], each["at"], int(each["pid"] not in cut_off)))
        elif each["fault"] in ("kill spawner", "freeze spawner"):
            excuses.append(_Excuse(each["since"], each["at"], MAX_WORKERS))
        elif each["fault"] in ("freeze host", "partition"):
            excuses.append(_Excuse(each["since"], each["at"], MAX_WORKERS + 1))
    closing = {each["host"]: each["at"] for each in reversed(of(entries, "closing"))}
    for each in of(entries, "closed") if with_closes else ():
        excuses.append(_Excuse(closing.get(each["host"], each["at"]), each["at"], MAX_WORKERS + 1))
    return sorted(excuses, key=lambda excuse: excuse.since)


def _unexcused(gaps: list[_Gap], excuses: list[_Excuse]) -> Iterator[_Gap]:
    used: set[tuple[int, Work]] = set()
    for gap in sorted(gaps):
        for position, excuse in enumerate(excuses):
            is_in_time = excuse.since - _SLACK <= gap.until and gap.since <= excuse.until + _SLACK
            if is_in_time and (gap.shares_worker or excuse.room > 0) and (position, gap.work) not in used:
                excuse.room -= not gap.shares_worker
                used.add((position, gap.work))
                break
        else:
            yield gap


def _gaps_in_failures(entries: Entries) -> list[_Gap]:
    attempts, requested, gaps = attempts_by_work(entries), _requested_at(entries), []
    for work, failure in _failures(entries).items():
        if failure["error"] != "TaskCancelledError":
            seen = attempts.get(work, [])
            shares_worker = any(each.get("shares_worker") for each in seen) if seen else work[1] in ("reserve", "pack")
            gaps += [_Gap(failure["at"], requested.get(work[0], 0), work, shares_worker)] * (
                failure["budget"] - len(seen)
            )
    return gaps


def _gaps_in_numbers(entries: Entries) -> list[_Gap]:
    requested, gaps = _requested_at(entries), []
    for work, attempts in attempts_by_work(entries).items():
        number, since = 0, requested.get(work[0], 0)
        for each in sorted(attempts, key=lambda each: each["number"]):
            gaps += [_Gap(each["time"], since, work, "shares_worker" in each)] * (each["number"] - number - 1)
            number, since = each["number"], each["time"]
    return gaps


def failed_without_running(entries: Entries) -> Iterator[str]:
    """Report work that failed before it had run as often as its budget allows, or for a cause that no fault gives."""
    failures, attempts = _failures(entries), attempts_by_work(entries)
    for work in dict.fromkeys(gap.work for gap in _unexcused(_gaps_in_failures(entries), _excuses(entries, False))):
        ran, failure = len(attempts.get(work, [])), failures[work]
        yield f"{work} failed after {ran} of its {failure['budget']} attempts had run: {failure['text']}"
    requests = {each["mark"]: each for each in of(entries, "request", "signal")}
    for work, failure in failures.items():
        if failure["error"] == "TaskCancelledError" and work[1] == "task":  # A task ends with its agent.
            request = requests[work[0]]
            crashes = (each["at"] for each in of(entries, "poisoned") if each["account"] == request["account"])
            if not any(request["at"] <= at <= failure["at"] for at in crashes):
                yield f"{work} was cancelled, and its agent had not crashed: {failure['text']}"
        elif failure["error"] != "WorkerCrashedError" and "planned" not in failure["text"]:
            yield f"{work} failed with {failure['error']}: {failure['text']}"


def attempts_skipped(entries: Entries) -> Iterator[str]:
    """Report a number that was used by an attempt which never ran. One that a close cut off keeps its number."""
    for gap in _unexcused(_gaps_in_numbers(entries), _excuses(entries, True)):
        yield f"{gap.work} used an attempt that never ran, between {gap.since:.3f} and {gap.until:.3f}"


def budgets_exceeded(entries: Entries) -> Iterator[str]:
    """Report work that ran more often than its budget. An attempt that a close cut off is free, given retries."""
    closing = {each["host"]: each["at"] for each in reversed(of(entries, "closing"))}
    renewals = Counter(each["owner"] for each in of(entries, "undos renewed"))
    for (owner, name), attempts in attempts_by_work(entries).items():
        budget = attempts[0]["budget"] * (1 + (renewals[owner] if name.startswith("undo") else 0))
        last = {each["host"]: each for each in attempts} if budget > 1 else {}
        free = sum(
            host in closing and each.get("ended", math.inf) > closing[host] - _SLACK for host, each in last.items()
        )
        if len(attempts) - free > budget:
            yield f"{owner, name} ran {len(attempts)} times, {free} cut off by a close, with a budget of {budget}"


def _late_starts(entries: Entries) -> Iterator[tuple[Work, Entry, int, bool]]:
    """Yield each attempt whose number is not above all earlier ones, their highest, and whether that is allowed."""
    spans, failures, renewals = hosts_replaceable(entries), _failures(entries), of(entries, "undos renewed")
    for work, attempts in attempts_by_work(entries).items():
        numbers = [0]
        is_failed_undo = work[1].startswith("undo") and work in failures
        restarts = [each["at"] for each in renewals if is_failed_undo and each["owner"] == work[0]]
        for each in attempts:
            if restarts and restarts[0] < each["at"]:  # `retry_undo()` gives new attempts, which count from 1.
                numbers, restarts = [0], [at for at in restarts if at >= each["at"]]
            if each["number"] <= max(numbers):
                was_replaced = any(since <= each["time"] <= until for since, until in spans.get(each["host"], ()))
                yield work, each, max(numbers), was_replaced and each["number"] not in numbers
            numbers.append(each["number"])


def attempts_gone_back(entries: Entries) -> Iterator[str]:
    """Report a number that is used twice, or out of order by any worker but that of a host which was dead or frozen."""
    for work, each, highest, is_allowed in _late_starts(entries):
        if not is_allowed:
            yield f"{work} began attempt {each['number']} on {each['host']} after attempt {highest}"


def outcomes_allowed(entries: Entries) -> Counter[str]:
    attempts = attempts_by_work(entries)
    crashed = [work for work, each in _failures(entries).items() if each["error"] == "WorkerCrashedError"]
    return +Counter(
        {
            "attempts used without running": len(_gaps_in_numbers(entries)),
            "failures by kills": len(crashed),
            "failures with an attempt that did not run": len({gap.work for gap in _gaps_in_failures(entries)}),
            "failures with no attempt that ran": sum(work not in attempts for work in crashed),
            "attempts begun late by a replaced host": sum(each[3] for each in _late_starts(entries)),
        }
    )
