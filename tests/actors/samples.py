"""Actors and gates that the tests of actors, supervisors and instances share."""

import subprocess
import sys
import textwrap
import threading

from tests.waiting import WAIT_LIMIT
from tutela import Actor


class Puppet(Actor):
    """Calls a message that is a function with itself, and keeps any other."""

    def __init__(self):
        self.seen = []

    def on_receive(self, message):
        if callable(message):
            return message(self)
        self.seen.append(message)
        return message


class Diarist(Puppet):
    """Writes its hooks to a list that outlives it."""

    def __init__(self, diary):
        super().__init__()
        self._diary = diary

    def on_start(self):
        self._diary.append(f"start {self.actor_ref.name}")

    def on_stop(self):
        self._diary.append(f"stop {self.actor_ref.name}")

    def on_failure(self, *_):
        self._diary.append(f"fail {self.actor_ref.name}")


class Gate:
    """A message that blocks its handler until the test opens it."""

    def __init__(self):
        self._reached = threading.Event()
        self._open = threading.Event()

    def __call__(self, *_):
        self._reached.set()
        assert self._open.wait(3 * WAIT_LIMIT)

    def reached(self):
        assert self._reached.wait(WAIT_LIMIT)
        return self

    def open(self):
        self._open.set()


def hold(ref):
    gate = Gate()
    ref.tell(gate)
    return gate.reached()


def boom(*_):
    raise ValueError("boom")


def itself(actor):
    return actor


def ask(ref, message):
    return ref.ask(message, timeout=WAIT_LIMIT)


def seen(ref):
    return ask(ref, lambda actor: list(actor.seen))


def puppet(**attributes):
    return type("Puppet", (Puppet,), attributes)


def threads_of(name):
    return [each for each in threading.enumerate() if f"{each.name}-".startswith(f"tutela-{name}-")]


def in_threads(*functions):
    threads = [threading.Thread(target=function, daemon=True) for function in functions]
    for each in threads:
        each.start()
    for each in threads:
        each.join(3 * WAIT_LIMIT)
        assert not each.is_alive()


def python(source):
    command = [sys.executable, "-c", textwrap.dedent(source)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def outcome(process):
    try:
        out, err = process.communicate(timeout=3 * WAIT_LIMIT)
    finally:
        process.kill()
    return process.returncode, out, err
