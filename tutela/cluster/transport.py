"""A client's lines to the nodes.

One thread runs an event loop, and owns the router. Another asks Ray which nodes there are. Any thread may call the
public methods. Each line has one batch on its way at a time, which keeps the order and lets the next batch gather.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future
from tutela.agents.directory import Directory
from tutela.cluster import protocol
from tutela.cluster.protocol import Handshake, Listening, Report
from tutela.cluster.ray_nodes import RayNodes, gather
from tutela.cluster.router import NodeConnection, Request, Router
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.text import listing, shorten
from tutela.exec import failures
from tutela.exec.engine import Engine
from tutela.process.pickling import TO_HOST

_START_PATIENCE = 60.0
_SILENCE_LIMIT = 15.0
"""Seconds. A node that the store has lost too is given up sooner, when its lease ends."""
_ANSWER_PATIENCE = 5.0
_ROLL_CALL_EVERY, _LEASE_CHECK_EVERY, _RETRY_AFTER = 1.0, 0.1, 2.0


class Transport:
    def __init__(self, directory: Directory, fleet: RayNodes, titles: list[str]) -> None:
        assert directory.store is not None
        self._directory, self._runtime, self._store = directory, directory.runtime, directory.store
        self._fleet = fleet
        self._titles = titles
        self._client = new_id()
        self._router = Router()
        self._arrivals: deque[Callable[[], object]] = deque()
        self._woken = False
        self._seats: dict[str, str] = {}
        self._actors: dict[str, Any] = {}
        """Of the seats that are being tended."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._listening: tuple[object, Listening] = None, (0, [])
        self._ready: Future[None] = Future()
        self._closing = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name=f"tutela-{self._runtime.name}-wire", daemon=True)
        self._watcher = threading.Thread(target=self._watch_seats, name=f"{self._thread.name}-seats", daemon=True)
        self._thread.start()
        self._watcher.start()

    def open(self) -> None:
        """Returns once every node answers."""
        if self._ready.wait(_START_PATIENCE):
            self._ready.get()
            return
        late = f"{listing(sorted(self._seats.keys() - self._router.lines.keys()))} within {_START_PATIENCE:g} seconds"
        if not self._router.lines:
            raise ConfigurationError(f"Ray started no node of cluster {self._runtime.name!r}: none of {late}")
        log.warning("cluster %r goes on without the nodes that did not start: %s", self._runtime.name, late)
        self._ready.try_set(None)

    def send(self, errand: Request) -> None:
        self._hand_over(functools.partial(self._router.take, errand))
        if self._closing.is_set():
            errand.reply.try_set(None, self._closed_error())

    def cancel(self, errand: Request, grace: float = 0) -> None:
        self._hand_over(lambda: self._router.cancel(errand, PLAIN.encode(grace)))

    def activity(self) -> int | None:
        return None if self._arrivals or self._router.is_busy() else 0

    def ask_all(self, method: str, *args: Any) -> dict[str, Any]:
        """By seat. None from a node that does not answer."""
        actors = {seat: actor for seat, actor in self._actors.copy().items() if seat in self._router.lines}
        answers = gather([getattr(actor, method).remote(*args) for actor in actors.values()], _ANSWER_PATIENCE)
        return dict(sorted({**dict.fromkeys(self._seats), **dict(zip(actors, answers, strict=True))}.items()))

    def share_subscriptions(self) -> None:
        self.ask_all("listen", self._client, self._patterns())

    def close(self) -> None:
        self._closing.set()
        self._watcher.join(_ANSWER_PATIENCE)  # or it might start a node behind the one that retires them
        self.ask_all("leave", self._client)
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(_ANSWER_PATIENCE)

    def _hand_over(self, work: Callable[[], object]) -> None:
        self._arrivals.append(work)
        if not self._woken:
            self._woken = True
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._take_arrivals)

    def _patterns(self) -> Listening:
        with self._runtime.lock:
            if (table := self._runtime.bus._table) is not self._listening[0]:
                self._listening = table, (self._listening[1][0] + 1, sorted({each.text for each, _ in table.entries}))
            return self._listening[1]

    def _closed_error(self) -> TutelaError:
        return ActorDeadError(f"cluster {self._runtime.name!r} closed before the answer came")

    def _watch_seats(self) -> None:
        while not self._closing.is_set():
            try:
                self._seats = self._fleet.seats()
                for seat, machine in self._seats.items():
                    if seat not in self._actors and not self._closing.is_set():
                        self._actors[seat] = self._fleet.actor(seat, machine)
                        self._hand_over(functools.partial(self._begin_tending, seat))
            except Exception as error:
                self._directory.complain(f"Ray did not say which nodes it has: {shorten(str(error), 400)}")
            self._closing.wait(_ROLL_CALL_EVERY)

    # On the loop's thread.

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._until_closed())
        self._take_arrivals()
        self._router.fail_all(self._closed_error)

    async def _until_closed(self) -> None:
        while not self._stop.is_set():
            self._router.review()
            if self._seats and self._seats.keys() <= self._router.lines.keys():
                self._ready.try_set(None)
            await asyncio.sleep(_LEASE_CHECK_EVERY)

    def _take_arrivals(self) -> None:
        self._woken = False
        for _ in range(len(self._arrivals)):
            try:
                self._arrivals[0]()
            finally:
                self._arrivals.popleft()  # only now, so that `activity` always sees it somewhere

    def _begin_tending(self, seat: str) -> None:
        if not self._stop.is_set():
            self._tasks.add(task := self._loop.create_task(self._tend(seat, self._actors[seat])))
            task.add_done_callback(self._tasks.discard)

    async def _tend(self, seat: str, actor: Any) -> None:
        try:
            await self._converse(seat, actor, await self._greet(seat, actor))
        except TutelaError as error:
            if not self._ready.try_set(None, error):
                self._directory.complain(error.message)
            await asyncio.sleep(_RETRY_AFTER)
        except Exception as error:
            if not self._closing.is_set():
                reason = shorten(" ".join(str(error).split()), 200) or "it does not answer"
                log.warning("node %s of cluster %r is lost: %s", seat, self._runtime.name, reason)
        finally:
            del self._actors[seat]

    async def _greet(self, seat: str, actor: Any) -> Handshake:
        from ray.exceptions import RayError, RayTaskError, RuntimeEnvSetupError

        node = f"node {seat} of cluster {self._runtime.name!r}"
        try:
            greeting: Handshake | TutelaError = await actor.open.remote(self._client)
        except RayError as error:
            if isinstance(error, RayTaskError | RuntimeEnvSetupError) or getattr(error, "actor_init_failed", False):
                last_line = str(error).strip().rpartition("\n")[2]
                raise ConfigurationError(f"{node} cannot start; is Tutela installed there? {last_line}") from error
            raise
        if isinstance(greeting, TutelaError):
            raise greeting
        if missing := sorted(set(self._titles) - set(greeting.titles)):
            raise ConfigurationError(
                f"{node} was started by another program, without {listing(missing)}; close that program first"
            )
        return greeting

    async def _converse(self, seat: str, actor: Any, greeting: Handshake) -> None:
        posted = asyncio.Event()
        line, heard_at = NodeConnection(seat, posted.set), time.monotonic()

        async def call(method: Any, *args: Any) -> Any:
            nonlocal heard_at
            if (answer := await method.remote(self._client, greeting.session, self._patterns(), *args)) is None:
                raise ConnectionError("it has restarted, or lost its lease")
            heard_at = time.monotonic()
            return answer

        async def deliver() -> None:
            while await posted.wait():
                count = protocol.batch_size(line.outbox)
                batch, line.outbox = line.outbox[:count], line.outbox[count:]
                if not line.outbox:
                    posted.clear()
                await call(actor.deliver, batch)

        async def collect() -> None:
            while True:
                self._take_report(line, await call(actor.collect))

        tasks = [asyncio.create_task(deliver()), asyncio.create_task(collect())]
        self._router.add(line)
        try:
            while time.monotonic() - heard_at < _SILENCE_LIMIT:
                for ended in (await asyncio.wait(tasks, timeout=_LEASE_CHECK_EVERY, return_when="FIRST_COMPLETED"))[0]:
                    ended.result()
                if self._store.membership.snapshot.has_ended(greeting.fence):
                    raise ConnectionError("its lease has ended")
            raise TimeoutError
        finally:
            self._router.drop(line)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _take_report(self, line: NodeConnection, report: Report) -> None:
        self._directory.turns += report.turns
        self._runtime.service(Engine).attempts_metric += report.attempts
        for number, kind, body in report.news:
            if kind == protocol.EVENT:
                self._runtime.bus.publish(Signal.from_dict(PLAIN.decode(body)))
            elif (errand := line.awaited.get(number)) is not None:
                _settle(errand, kind, body)
                self._router.answered(line, number)
        line.other_calls = max(0, report.calls - line.calls)


def _settle(errand: Request, kind: int, body: bytes) -> None:
    try:
        if kind == protocol.ERROR:
            errand.reply.try_set(None, failures.unpack(TO_HOST, body))
        else:
            errand.reply.try_set(errand.read(body))
    except TutelaError as unreadable:
        errand.reply.try_set(None, unreadable)
