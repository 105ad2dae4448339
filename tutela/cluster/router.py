"""Which node gets each errand, and which gets it next if that node is lost. No I/O; one thread uses it.

An agent's errands are with one node at a time: those for its new home are held until the old one has answered.
"""

from __future__ import annotations

import dataclasses
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future
from tutela.agents.receipts import KEPT_FOR
from tutela.cluster.placement import RendezvousHash
from tutela.cluster.protocol import CALL, CANCEL, QUERY, TELL, WireRequest
from tutela.core.errors import ActorDeadError, TutelaError
from tutela.storage.batch import Key

WAIT_LIMIT = 60.0
"""Seconds that errands wait while no node at all can be reached."""


class NodeLost(ActorDeadError):
    """A call's node was lost. Whether it runs again is for its retries to say."""


@dataclasses.dataclass(slots=True, eq=False)
class Request:
    kind: int
    key: Key
    body: bytes
    reply: Future[Any]
    read: Callable[[bytes], Any]
    deadline: float = math.inf
    first_state: bytes | None = None
    number: int = 0
    place: int = 0
    """Among its agent's signals."""
    sent_at: float = math.inf
    line: NodeConnection | None = None


class NodeConnection:
    """One session with one node."""

    def __init__(self, seat: str, wake: Callable[[], object]) -> None:
        self.seat = seat
        self.outbox: list[WireRequest] = []
        self.awaited: dict[int, Request] = {}
        self.calls = 0
        self.other_calls = 0
        """What the node last reported beyond this client's own."""
        self._wake = wake

    def send(self, errand: Request, oldest_open: int = 0) -> None:
        now = time.monotonic()
        errand.line, errand.sent_at, self.awaited[errand.number] = self, min(errand.sent_at, now), errand
        self.calls += errand.kind == CALL
        where = errand.key, errand.place, oldest_open
        self.post((errand.number, errand.kind, *where, errand.deadline - now, errand.first_state, errand.body))

    def post(self, sent: WireRequest) -> None:
        self.outbox.append(sent)
        self._wake()


@dataclasses.dataclass(slots=True)
class _Lane:
    """An agent's unanswered errands."""

    next_place: int
    line: NodeConnection | None = None
    open: OrderedDict[int, Request] = dataclasses.field(default_factory=OrderedDict)
    held: deque[Request] = dataclasses.field(default_factory=deque)


class Router:
    def __init__(self) -> None:
        self.lines: dict[str, NodeConnection] = {}
        self._seating = RendezvousHash(())
        self._lanes: dict[Key, _Lane] = {}
        self._unplaced: list[Request] = []
        self._count = 0
        self._alone_since = time.monotonic()

    def is_busy(self) -> bool:
        """Any thread may ask. A query may wait for ever, and does not count."""
        return bool(self._lanes)

    def take(self, errand: Request) -> None:
        errand.number = self._count = self._count + 1
        if errand.kind == CALL:
            self._place(errand)
            return
        if (lane := self._lanes.get(errand.key)) is None:
            lane = self._lanes[errand.key] = _Lane(errand.number)  # above every place that an earlier lane gave out
        errand.place = lane.next_place
        lane.next_place += errand.kind <= TELL
        lane.held.append(errand)
        self._advance(errand.key, lane)

    def answered(self, line: NodeConnection, number: int) -> Request | None:
        if (errand := line.awaited.pop(number, None)) is not None:
            errand.line = None
            line.calls -= errand.kind == CALL
            if errand.kind < QUERY:
                lane = self._lanes[errand.key]
                del lane.open[number]
                if not lane.open:
                    self._advance(errand.key, lane)
        return errand

    def cancel(self, errand: Request, body: bytes) -> None:
        """A call or a query. One that no node has is settled with None."""
        if errand.line is None:
            errand.reply.try_set(None)
        else:
            errand.line.post((errand.number, CANCEL, errand.key, 0, 0, math.inf, None, body))

    def add(self, line: NodeConnection) -> None:
        self.lines[line.seat] = line
        self._reseat()

    def drop(self, line: NodeConnection) -> None:
        del self.lines[line.seat]
        now, unanswered = time.monotonic(), sorted(line.awaited.values(), key=lambda errand: -errand.number)
        self._alone_since, line.awaited = now, {}
        for errand in unanswered:
            errand.line = None
            if errand.kind == CALL:
                errand.reply.try_set(None, NodeLost())
                continue
            lane = self._lanes.setdefault(errand.key, _Lane(self._count + 1))
            lane.open.pop(errand.number, None)
            lane.held.appendleft(errand)
        self._reseat()

    def review(self) -> None:
        if not self.lines and time.monotonic() - self._alone_since > WAIT_LIMIT:
            self.fail_all(lambda: ActorDeadError(f"no node of the cluster has answered for {WAIT_LIMIT:g} seconds"))

    def fail_all(self, make_error: Callable[[], TutelaError]) -> None:
        """Once no line is left."""
        errands = [*self._unplaced, *(errand for lane in self._lanes.values() for errand in lane.held)]
        self._lanes, self._unplaced = {}, []
        for errand in errands:
            errand.reply.try_set(None, make_error())

    def _reseat(self) -> None:
        self._seating = RendezvousHash(self.lines)
        for key, lane in list(self._lanes.items()):
            self._advance(key, lane)
        unplaced, self._unplaced = self._unplaced, []
        for errand in unplaced:
            self._place(errand)

    def _place(self, errand: Request) -> None:
        if not self.lines:
            self._unplaced.append(errand)
        elif not errand.reply.done():
            min(self.lines.values(), key=lambda line: line.calls + line.other_calls).send(errand)

    def _advance(self, key: Key, lane: _Lane) -> None:
        if lane.held:
            home = self.lines.get(self._seating.seat_of(key) or "")
            if home is None or (lane.open and lane.line is not home):
                return
            lane.line = home
            while lane.held:
                self._send(lane, home, lane.held.popleft())
        if not lane.open:
            del self._lanes[key]

    def _send(self, lane: _Lane, line: NodeConnection, errand: Request) -> None:
        if errand.kind == QUERY:
            if not errand.reply.done():
                line.send(errand)
        elif time.monotonic() - errand.sent_at > KEPT_FOR / 2:  # its receipt might be gone by the time it arrives
            lost = f"the node of agent {'/'.join(errand.key)!r} was lost, and the signal is too old to send again"
            errand.reply.try_set(None, ActorDeadError(lost))
        else:
            lane.open[errand.number] = errand
            line.send(errand, next(iter(lane.open.values())).place)
