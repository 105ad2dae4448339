import os
import resource
import signal

import pykka

from tutela import Actor, Child


class Runner(Actor):
    """An actor that calls each function it is sent, passing itself. It keeps any other message."""

    def __init__(self, *args, **kwargs):
        self.given = args, kwargs
        self.kept = []

    def on_receive(self, message):
        return message(self) if callable(message) else self.kept.append(message)


class Journal(Runner):
    """An actor that reports each of its hooks to a ref."""

    def __init__(self, reader):
        super().__init__()
        self._reader = reader

    def on_start(self):
        self._reader.tell("start")

    def on_stop(self):
        self._reader.tell("stop")

    def on_failure(self, kind, error, traceback):
        self._reader.tell((kind, str(error), traceback is not None))


@pykka.traversable
class Drawer:
    def open(self):
        return "opened"


class Till(Actor):
    def __init__(self):
        self.total = 0
        self.drawer = Drawer()

    def add(self, amount, *, times=1):
        self.last = amount
        self.total += amount * times
        return self.total

    def crash(self):
        segfault(self)


def process_child(actor_class=Runner, **options):
    return Child(actor_class, process=True, **options)


def pid(actor):
    return os.getpid()


def kept(actor):
    return actor.kept


def look_up(actor):
    return {}["missing"]


def segfault(actor):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.raise_signal(signal.SIGSEGV)
