"""Waiting for something to happen, without sleeping for a guessed time."""

import queue
import time

import psutil

WAIT_LIMIT = 20


def until(condition, patience=WAIT_LIMIT):
    """Poll what has no event to wait on, such as a process's death. Returns the first true value."""
    give_up = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.002)
    return value


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Heard:
    """The signals on an instance's bus that match a pattern."""

    def __init__(self, instance, pattern):
        self._signals = queue.SimpleQueue()
        instance.subscribe(pattern, self._signals.put)

    def next(self):
        return self._signals.get(timeout=WAIT_LIMIT)

    def so_far(self):
        return [self._signals.get() for _ in range(self._signals.qsize())]
