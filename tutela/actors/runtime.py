"""What the actors of one instance share.

Any thread may use a runtime. `lock` guards the status of its cells and the shape of its tree.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar, cast
from urllib.parse import quote

import pykka

from tutela.actors.dispatcher import Dispatcher, forked_error
from tutela.actors.event_loops import LoopRouter, Loops
from tutela.actors.future import Future
from tutela.core.bus import Bus
from tutela.core.clock import Clock, SystemClock
from tutela.core.errors import ActorDeadError, ConfigurationError
from tutela.core.log import Throttle, log

T = TypeVar("T")

_STOP_GRACE = 0.25
"""Seconds that an idle actor's `on_stop` gets after the close timeout has passed."""
_TOTAL_STOP_GRACE = 1.0
"""Seconds that all those hooks get together, so that many slow ones cannot prolong a close."""


class Member(Protocol):
    """A cell, as its runtime sees it."""

    @property
    def path(self) -> str: ...
    def refuse_messages(self) -> None: ...


class ProcessManager(Protocol):
    """The processes of process actors, as the runtime sees them."""

    @property
    def proxy_class(self) -> type[pykka.Actor]: ...
    def close(self) -> None: ...


class Runtime:
    """The bus, clocks, dispatcher and closing state of one instance."""

    process_manager: ProcessManager | None = None

    def __init__(self, name: str, clock: Clock | None = None) -> None:
        self.name = name
        self.lock = threading.RLock()
        self.bus = Bus(f"/tutela/{quote(name, errors='surrogatepass')}")  # a CloudEvent's source is a URI
        self.real_clock = SystemClock(name)
        self.clock = clock or self.real_clock
        self.dispatcher = Dispatcher(f"tutela-{name}")
        self.loops = Loops(name)
        self.loop_router = LoopRouter(self.loops, self.dispatcher)
        self.activities: list[Callable[[], int | None]] = [self.dispatcher.activity, self.loops.activity]
        """One function for each part that does work, which returns None while busy and otherwise a count of work done.

        A part must hand its work to the next part before it reports that it is idle.
        """
        self.list_cells: Callable[[], Iterable[Member]] = tuple
        """Lists every cell of the tree. The tree's root sets it."""
        self.closing = False
        self.closed = False
        self.forked = False
        self.stop_by = math.inf
        """The monotonic time at which the close timeout ends."""
        self._overdue_since = math.inf
        self._pinned: set[Dispatcher] = set()
        self._services: dict[type, object] = {}
        self._losses = Throttle()
        self._unfinished: dict[str, tuple[str, int]] | None = {}
        """What a close has cut short, by log template: the first case, and how many more. None once it is logged."""

    def provide(self, kind: type[T], service: T) -> None:
        """Make a part of a higher layer, such as the engine, available to code that has only this runtime."""
        self._services[kind] = service

    def service(self, kind: type[T]) -> T:
        """Return the part that was provided under `kind`."""
        return cast("T", self._services[kind])

    def check_open(self) -> None:
        """Raise if the instance is closed, or was opened before this process forked."""
        if self.forked:
            raise forked_error()
        if self.closed:
            raise ActorDeadError(f"instance {self.name!r} is closed")

    def proxy_class(self) -> type[pykka.Actor]:
        """Return the class that takes a process actor's place in its cell."""
        if self.process_manager is None:
            raise ConfigurationError("only an actor in an Instance's tree can have a child with process=True")
        return self.process_manager.proxy_class

    def pin(self, name: str) -> Dispatcher:
        """Start a dispatcher with one thread, for a pinned actor."""
        dispatcher = Dispatcher(f"tutela-{self.name}-{name}", pinned=True)
        self._pinned.add(dispatcher)
        return dispatcher

    def unpin(self, pinned: Dispatcher) -> None:
        """Close a dispatcher that `pin` started."""
        self._pinned.discard(pinned)
        pinned.close()

    def owns(self, dispatcher: object) -> bool:
        """Return whether the dispatcher is this runtime's shared one, or one of its pinned ones."""
        return dispatcher is self.dispatcher or dispatcher in self._pinned

    def sleep(self, delay: float) -> Future[None]:
        """Return a future that is done after `delay` seconds by the instance's clock, or when completed early."""
        woken: Future[None] = Future()
        alarm = self.clock.call_later(delay, lambda: woken.try_set(None))
        woken.add_done_callback(lambda _: alarm.cancel())
        return woken

    def cap_timeout(self, timeout: float, *, busy: bool) -> float:
        """Shorten the wait for one actor to stop, so that a close ends on time. Only an idle actor gets a grace."""
        now = time.monotonic()
        if now >= self.stop_by:
            self._overdue_since = min(self._overdue_since, now)
        grace = 0 if busy else min(_STOP_GRACE, self._overdue_since + _TOTAL_STOP_GRACE - now)
        return min(timeout, max(self.stop_by - now, grace, 0.002))

    def is_out_of_time(self) -> bool:
        """Return whether the close timeout has passed and the grace for `on_stop` hooks is used up."""
        return self.closing and time.monotonic() >= self._overdue_since + _TOTAL_STOP_GRACE

    def wait_until_quiet(self, timeout: float, *also: Callable[[], int | None]) -> bool:
        """Block until nothing is running or queued. Return False if `timeout` passes first.

        Two polls in a row must give the same counts, since one poll can miss work that is moving between parts.
        """
        deadline, pause, previous = time.monotonic() + timeout, 0.0001, None
        while True:
            counts = [activity() for activity in (*self.activities, *also, *(d.activity for d in self._pinned.copy()))]
            if None not in counts and counts == previous:
                return True
            previous = counts
            if None in counts:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(pause)
                pause = min(pause * 1.5, 0.005)

    def warn_of_loss(self, cell: Member, reason: str) -> None:
        """Log a dropped message. The log is throttled for each actor, so a flood gives few lines."""
        if self._losses.allows(cell.path):
            log.warning("%s; each lost message is published as tutela.dead_letter", reason)

    def warn_of_unfinished(self, template: str, *values: object) -> None:
        """Log work that a stop cut short. A close may do that to thousands, so it logs one line for them all."""
        with self.lock:
            if self.closing and (kinds := self._unfinished) is not None:
                first, more = kinds.get(template) or (template % values, -1)
                kinds[template] = first, more + 1
                return
        log.warning(template, *values)

    def close(self) -> None:
        """End the threads and actor processes, and log the work that the close cut short."""
        self.closed = True
        if self.process_manager is not None:
            self.process_manager.close()
        self.loops.close()
        self.dispatcher.close(timeout=0.1)
        self.real_clock.close()
        with self.lock:
            kinds, self._unfinished = self._unfinished, None
        if kinds:
            cases = (f"{first} (and {more:,} more like it)" if more else first for first, more in kinds.values())
            log.warning("instance %r closed with work unfinished: %s", self.name, "; ".join(cases))

    def disown(self) -> None:
        """Make every use fail with a clear error. Call it in a forked child, where the threads do not exist."""
        self.forked = self.closed = True
        self.lock = threading.RLock()
        for dispatcher in (self.dispatcher, *self._pinned):
            dispatcher.disown()
        for cell in self.list_cells():
            cell.refuse_messages()  # every send then reaches `make_room`, which raises the error about the fork
