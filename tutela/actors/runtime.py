"""What the actors of one instance share. `lock` guards the status of its cells and the shape of its tree."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast
from urllib.parse import quote

from tutela.actors.dispatcher import Dispatcher, forked_error
from tutela.actors.future import Future
from tutela.core.bus import Bus
from tutela.core.clock import Clock, SystemClock
from tutela.core.errors import ActorDeadError, ConfigurationError
from tutela.core.log import Throttle, log

if TYPE_CHECKING:
    from tutela.actors.actor import Actor
    from tutela.actors.cell import ActorSpec, Cell

T = TypeVar("T")

_LAST_CHANCE = 0.25
"""Seconds that an idle actor's `on_stop` gets after the close timeout has passed."""
_ALL_LAST_CHANCES = 1.0
"""What they get between them, so that many slow ones cannot drag a close out."""


class ChildFactory(Protocol):
    """Supervision, as the actors see it."""

    def spawn_under(self, parent: Cell, child: Any) -> Cell: ...
    def enlist(self, spec: ActorSpec) -> Cell: ...
    def cells(self) -> Iterator[Cell]: ...


class ProcessManager(Protocol):
    """The processes of process actors, as the runtime sees them."""

    proxy_class: type[Actor]

    def close(self) -> None: ...


class Runtime:
    process_manager: ProcessManager | None = None
    child_factory: ChildFactory

    def __init__(self, name: str, clock: Clock | None = None) -> None:
        self.name = name
        self.lock = threading.RLock()
        self.bus = Bus(f"/tutela/{quote(name, errors='surrogatepass')}")  # a CloudEvent's source is a URI
        self.real_clock = SystemClock(name)
        self.clock = clock or self.real_clock
        self.dispatcher = Dispatcher(f"tutela-{name}")
        self.activities: list[Callable[[], int | None]] = [self.dispatcher.activity]
        """Each is None while it has work, else a count of work done. It passes work on before it reports none."""
        self.closing = False
        self.closed = False
        self.forked = False
        self.stop_by = math.inf
        self._overdue_since = math.inf
        self._pinned: set[Dispatcher] = set()
        self._services: dict[type, object] = {}
        self._losses = Throttle()
        self._unfinished: dict[str, tuple[str, int]] | None = {}
        """What a close has cut short, by kind: the first case, and how many more. None once it has been logged."""

    def provide(self, kind: type[T], service: T) -> None:
        """Make a part of a higher layer, such as the engine, available to code that has only this runtime."""
        self._services[kind] = service

    def service(self, kind: type[T]) -> T:
        """Return the part that was provided under `kind`."""
        return cast("T", self._services[kind])

    def check_open(self) -> None:
        if self.forked:
            raise forked_error()
        if self.closed:
            raise ActorDeadError(f"instance {self.name!r} is closed")

    def proxy_class(self) -> type[Actor]:
        """The class that takes a process actor's place in its cell."""
        if self.process_manager is None:
            raise ConfigurationError("only an actor in an Instance's tree can have a child with process=True")
        return self.process_manager.proxy_class

    def pin(self, name: str) -> Dispatcher:
        dispatcher = Dispatcher(f"tutela-{self.name}-{name}", pinned=True)
        self._pinned.add(dispatcher)
        return dispatcher

    def unpin(self, cell: Cell) -> None:
        pinned, cell.dispatcher = cell.dispatcher, self.dispatcher
        self._pinned.discard(pinned)
        pinned.close()

    def owns(self, dispatcher: Dispatcher) -> bool:
        return dispatcher is self.dispatcher or dispatcher in self._pinned

    def sleep(self, delay: float) -> Future[None]:
        woken: Future[None] = Future()
        alarm = self.clock.call_later(delay, lambda: woken.try_set(None))
        woken.add_done_callback(lambda _: alarm.cancel())
        return woken

    def cap_timeout(self, patience: float, *, busy: bool) -> float:
        """How long to wait for one actor to stop, given that the instance may be running out of time to close."""
        now = time.monotonic()
        if now >= self.stop_by:
            self._overdue_since = min(self._overdue_since, now)
        last_chance = 0 if busy else min(_LAST_CHANCE, self._overdue_since + _ALL_LAST_CHANCES - now)
        return min(patience, max(self.stop_by - now, last_chance, 0.002))

    def is_out_of_time(self) -> bool:
        """The close timeout has passed, and the last chances have been used up."""
        return self.closing and time.monotonic() >= self._overdue_since + _ALL_LAST_CHANCES

    def wait_until_quiet(self, patience: float, *also: Callable[[], int | None]) -> bool:
        """Block until nothing is running or queued. Two equal looks rule out work in passing between the parts."""
        give_up, pause, last = time.monotonic() + patience, 0.0001, None
        while True:
            look = [activity() for activity in (*self.activities, *also, *(d.activity for d in self._pinned.copy()))]
            if None not in look and look == last:
                return True
            last = look
            if None in look:
                if time.monotonic() >= give_up:
                    return False
                time.sleep(pause)
                pause = min(pause * 1.5, 0.005)

    def warn_of_loss(self, cell: Cell, reason: str) -> None:
        """Log a dropped message, but not each one of a flood."""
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
        self.closed = True
        if self.process_manager is not None:
            self.process_manager.close()
        self.dispatcher.close(patience=0.1)
        self.real_clock.close()
        with self.lock:
            kinds, self._unfinished = self._unfinished, None
        if kinds:
            cases = (f"{first} (and {more:,} more like it)" if more else first for first, more in kinds.values())
            log.warning("instance %r closed with work unfinished: %s", self.name, "; ".join(cases))

    def disown(self) -> None:
        """In a forked child: fail clearly instead of waiting for threads that are not there."""
        self.forked = self.closed = True
        self.lock = threading.RLock()
        for dispatcher in (self.dispatcher, *self._pinned):
            dispatcher.disown()
        for cell in self.child_factory.cells():
            cell.refuse_messages()  # sends every message down the slow path, which refuses it
