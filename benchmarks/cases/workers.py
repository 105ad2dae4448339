"""Functions run in worker processes."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from benchmarks.cases.work import PID_FILE, add_one, sign_and_sleep, sum_below
from benchmarks.figures import (
    KEPT,
    LATENESS,
    RATE,
    SPEEDUP,
    Figures,
    WrongAnswerError,
    check,
    round_trips,
    seconds_for,
)
from benchmarks.libraries.pools import TUTELA_WORKERS, Pool, Remote

LONG_SUM, SHORT_SUM = 2_000_000, 60_000
HANG, HANG_EVERY, HANG_TIMEOUT = -1, 20, 0.5


def one_at_a_time(size: int, pool: Pool) -> Figures:
    return round_trips(size, pool(add_one).run)


def all_at_once(size: int, pool: Pool) -> Figures:
    remote, numbers = pool(add_one), list(range(size))
    expected = [number + 1 for number in numbers]
    check(_gather(remote, numbers), expected)
    return {RATE: size / seconds_for(lambda: _gather(remote, numbers), expected)}


def timeout_lateness(size: int, pool: Pool) -> Figures:
    late = []
    for index in range(size):
        timeout = 0.1 + 0.1 * (index + 0.5) / size  # These spread evenly over a polling pool's period.
        pool(sign_and_sleep).run(0)  # This starts the worker before the timing.
        Path(PID_FILE).unlink()
        remote = pool(sign_and_sleep, timeout)
        began = time.perf_counter()
        _expect_timeout(remote.run, 60)
        late.append(time.perf_counter() - began - timeout)
        check(_is_running(int(Path(PID_FILE).read_text())), False)
    return {LATENESS: statistics.median(late) * 1e3}


def cpu_bound(size: int, pool: Pool) -> Figures:
    remote, numbers, expected = pool(sum_below), [LONG_SUM] * size, [sum(range(LONG_SUM))] * size
    check(_gather(remote, numbers), expected)
    in_turn = seconds_for(lambda: [remote.run(number) for number in numbers], expected)
    at_once = seconds_for(lambda: _gather(remote, numbers), expected)
    return {SPEEDUP: in_turn / at_once, RATE: size / at_once}


def some_hang(size: int, pool: Pool) -> Figures:
    remote, answer = pool(sum_below, HANG_TIMEOUT), sum(range(SHORT_SUM))
    _gather(pool(sign_and_sleep), [1] * TUTELA_WORKERS)  # starts every worker

    def healthy_rate(numbers: list[int]) -> float:
        began = time.perf_counter()
        tasks = [(number, remote.submit(number)) for number in numbers]
        answers = [task.result() for number, task in tasks if number != HANG]
        elapsed = time.perf_counter() - began
        check(answers, [answer] * numbers.count(SHORT_SUM))
        for number, task in tasks:
            if number == HANG:
                _expect_timeout(task.result)
        return len(answers) / elapsed

    undisturbed = healthy_rate([SHORT_SUM] * size)
    disturbed = healthy_rate([SHORT_SUM if index % HANG_EVERY else HANG for index in range(size)])
    return {RATE: disturbed, KEPT: disturbed / undisturbed}


def _gather(remote: Remote, numbers: list[int]) -> list[Any]:
    return [task.result() for task in [remote.submit(number) for number in numbers]]


def _expect_timeout(function: Callable[..., object], *arguments: object) -> None:
    try:
        got = function(*arguments)
    except TimeoutError:
        return
    raise WrongAnswerError(f"expected a timeout, got {got!r}")


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
