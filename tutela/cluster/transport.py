"""A client's connections to the nodes.

One thread runs an event loop and owns the router. Another asks Ray which nodes there are. Any thread may call the
public methods. Each connection has one batch in flight at a time, which keeps the order and lets the next batch grow.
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
from tutela.cluster import protocol
from tutela.cluster.protocol import Handshake, Report, Subscriptions
from tutela.cluster.ray_nodes import RayNodes, gather
from tutela.cluster.router import NodeConnection, Request, Router
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.text import listing, shorten
from tutela.durable.registry import Registry
from tutela.exec import failures
from tutela.exec.engine import Engine
from tutela.process.pickling import TO_HOST

_START_TIMEOUT = 60.0
_SILENCE_LIMIT = 15.0
"""Seconds without an answer after which a node counts as lost. It is lost sooner if its lease ends."""
_ANSWER_TIMEOUT = 5.0
_DISCOVER_EVERY, _LEASE_CHECK_EVERY, _RETRY_AFTER = 1.0, 0.1, 2.0


class Transport:
    """Keeps a session open with every node, sends requests in batches, and settles their replies."""

    def __init__(self, registry: Registry, ray_nodes: RayNodes, definitions: list[str]) -> None:
        assert registry.store is not None
        self._registry, self._runtime, self._store = registry, registry.runtime, registry.store
        self._ray_nodes = ray_nodes
        self._definitions = definitions
        self._client = new_id()
        self._router = Router()
        self._callbacks: deque[Callable[[], object]] = deque()
        self._woken = False
        self._machines: dict[str, str] = {}
        """The nodes that should exist: Ray's id of the machine, by node id."""
        self._actors: dict[str, Any] = {}
        """The Ray actor of each node that is connected or being connected to."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._subscriptions = Subscriptions(0, [])
        self._subscribed_table: object = None
        """The bus's table from which `_subscriptions` was computed."""
        self._ready: Future[None] = Future()
        self._closing = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name=f"tutela-{self._runtime.name}-transport", daemon=True)
        self._discovery = threading.Thread(
            target=self._discover_nodes, name=f"{self._thread.name}-discovery", daemon=True
        )
        self._thread.start()
        self._discovery.start()

    def open(self) -> None:
        """Wait until every node answers. After the timeout, go on with those that did, or raise if none did."""
        if self._ready.wait(_START_TIMEOUT):
            self._ready.get()
            return
        missing = sorted(self._machines.keys() - self._router.connections.keys())
        late = f"{listing(missing)} within {_START_TIMEOUT:g} seconds"
        if not self._router.connections:
            raise ConfigurationError(f"Ray started no node of cluster {self._runtime.name!r}: none of {late}")
        log.warning("cluster %r goes on without the nodes that did not start: %s", self._runtime.name, late)
        self._ready.try_set(None)

    def send(self, request: Request) -> None:
        """Route a request to a node. Its `reply` is settled later."""
        self._call_on_loop(functools.partial(self._router.take, request))
        if self._closing.is_set():
            request.reply.try_set(None, self._closed_error())

    def cancel(self, request: Request, grace: float = 0) -> None:
        """Cancel a call or a query, giving a running call `grace` seconds to end."""
        self._call_on_loop(lambda: self._router.cancel(request, PLAIN.encode(grace)))

    def activity(self) -> int | None:
        """Return None while requests are under way, and 0 when none are. The runtime uses this to wait for quiet."""
        return None if self._callbacks or self._router.is_busy() else 0

    def ask_all(self, method: str, *args: Any) -> dict[str, Any]:
        """Call a method on every node, and return the answers by node id. A node that does not answer gives None."""
        actors = {
            node_id: actor for node_id, actor in self._actors.copy().items() if node_id in self._router.connections
        }
        answers = gather([getattr(actor, method).remote(*args) for actor in actors.values()], _ANSWER_TIMEOUT)
        return dict(sorted({**dict.fromkeys(self._machines), **dict(zip(actors, answers, strict=True))}.items()))

    def share_subscriptions(self) -> None:
        """Tell the nodes at once which patterns this client subscribes to."""
        self.ask_all("listen", self._client, self._current_subscriptions())

    def close(self) -> None:
        """End the sessions, stop both threads, and fail the requests that are unanswered."""
        self._closing.set()
        self._discovery.join(_ANSWER_TIMEOUT)  # Otherwise it might start a node while the caller is closing them.
        self.ask_all("leave", self._client)
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(_ANSWER_TIMEOUT)

    def _call_on_loop(self, work: Callable[[], object]) -> None:
        self._callbacks.append(work)
        if not self._woken:
            self._woken = True
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._run_callbacks)

    def _current_subscriptions(self) -> Subscriptions:
        """Return the bus's patterns, with a version that rises whenever the bus's table changes."""
        with self._runtime.lock:
            if (table := self._runtime.bus.table) is not self._subscribed_table:
                patterns = sorted({each.text for each, _ in table.entries})
                self._subscribed_table = table
                self._subscriptions = Subscriptions(self._subscriptions.version + 1, patterns)
            return self._subscriptions

    def _closed_error(self) -> TutelaError:
        return ActorDeadError(f"cluster {self._runtime.name!r} closed before the answer came")

    def _discover_nodes(self) -> None:
        """Start, or find, the Ray actor of each node that has no connection. This runs on the discovery thread."""
        while not self._closing.is_set():
            try:
                self._machines = self._ray_nodes.wanted()
                for node_id, machine in self._machines.items():
                    if node_id not in self._actors and not self._closing.is_set():
                        self._actors[node_id] = self._ray_nodes.actor(node_id, machine)
                        self._call_on_loop(functools.partial(self._start_connection, node_id))
            except Exception as error:
                self._registry.log_failure(f"Ray did not say which nodes it has: {shorten(str(error), 400)}")
            self._closing.wait(_DISCOVER_EVERY)

    # The methods below run on the loop's thread.

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._until_closed())
        self._run_callbacks()
        self._router.fail_all(self._closed_error)

    async def _until_closed(self) -> None:
        while not self._stop.is_set():
            self._router.expire_waiting()
            if self._machines and self._machines.keys() <= self._router.connections.keys():
                self._ready.try_set(None)
            await asyncio.sleep(_LEASE_CHECK_EVERY)

    def _run_callbacks(self) -> None:
        self._woken = False
        for _ in range(len(self._callbacks)):
            try:
                self._callbacks[0]()
            finally:
                self._callbacks.popleft()  # Removed last, so that `activity` sees the request here or in the router.

    def _start_connection(self, node_id: str) -> None:
        if not self._stop.is_set():
            self._tasks.add(task := self._loop.create_task(self._run_connection(node_id, self._actors[node_id])))
            task.add_done_callback(self._tasks.discard)

    async def _run_connection(self, node_id: str, actor: Any) -> None:
        """Use one node until it is lost. Discovery then connects to it again."""
        try:
            await self._exchange(node_id, actor, await self._handshake(node_id, actor))
        except TutelaError as error:
            if not self._ready.try_set(None, error):
                self._registry.log_failure(error.message)
            await asyncio.sleep(_RETRY_AFTER)
        except Exception as error:
            if not self._closing.is_set():
                reason = shorten(" ".join(str(error).split()), 200) or "it does not answer"
                log.warning("node %s of cluster %r is lost: %s", node_id, self._runtime.name, reason)
        finally:
            del self._actors[node_id]

    async def _handshake(self, node_id: str, actor: Any) -> Handshake:
        """Open a session, and check that the node knows all of this client's definitions."""
        from ray.exceptions import RayError, RayTaskError, RuntimeEnvSetupError

        node = f"node {node_id} of cluster {self._runtime.name!r}"
        try:
            handshake: Handshake | TutelaError = await actor.open.remote(self._client)
        except RayError as error:
            if isinstance(error, RayTaskError | RuntimeEnvSetupError) or getattr(error, "actor_init_failed", False):
                last_line = str(error).strip().rpartition("\n")[2]
                raise ConfigurationError(f"{node} cannot start; is Tutela installed there? {last_line}") from error
            raise
        if isinstance(handshake, TutelaError):
            raise handshake
        if missing := sorted(set(self._definitions) - set(handshake.definitions)):
            raise ConfigurationError(
                f"{node} was started by another program, without {listing(missing)}; close that program first"
            )
        return handshake

    async def _exchange(self, node_id: str, actor: Any, handshake: Handshake) -> None:
        """Send requests and collect responses. Raises when the node restarts, loses its lease or falls silent."""
        posted = asyncio.Event()
        connection, heard_at = NodeConnection(node_id, posted.set), time.monotonic()

        async def call(method: Any, *args: Any) -> Any:
            nonlocal heard_at
            if (
                answer := await method.remote(self._client, handshake.session, self._current_subscriptions(), *args)
            ) is None:
                raise ConnectionError("it has restarted, or lost its lease")
            heard_at = time.monotonic()
            return answer

        async def deliver() -> None:
            while await posted.wait():
                count = protocol.batch_size(connection.outbox)
                batch, connection.outbox = connection.outbox[:count], connection.outbox[count:]
                if not connection.outbox:
                    posted.clear()
                await call(actor.deliver, batch)

        async def collect() -> None:
            while True:
                self._take_report(connection, await call(actor.collect))

        tasks = [asyncio.create_task(deliver()), asyncio.create_task(collect())]
        self._router.add(connection)
        try:
            while time.monotonic() - heard_at < _SILENCE_LIMIT:
                for ended in (await asyncio.wait(tasks, timeout=_LEASE_CHECK_EVERY, return_when="FIRST_COMPLETED"))[0]:
                    ended.result()
                if self._store.membership.snapshot.has_ended(handshake.fence):
                    raise ConnectionError("its lease has ended")
            raise TimeoutError
        finally:
            self._router.drop(connection)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _take_report(self, connection: NodeConnection, report: Report) -> None:
        self._registry.turns += report.turns
        self._runtime.service(Engine).attempts_metric += report.attempts
        for number, kind, body in report.responses:
            if kind == protocol.EVENT:
                self._runtime.bus.publish(Signal.from_dict(PLAIN.decode(body)))
            elif (request := connection.awaited.get(number)) is None:
                continue
            elif kind == protocol.ITEM:
                assert request.take_item is not None
                request.take_item(body)
            else:
                _settle(request, kind, body)
                self._router.answered(connection, number)
        connection.other_calls = max(0, report.calls - connection.calls)


def _settle(request: Request, kind: int, body: bytes) -> None:
    try:
        if kind == protocol.ERROR:
            request.reply.try_set(None, failures.unpack(TO_HOST, body))
        else:
            request.reply.try_set(request.read(body))
    except TutelaError as unreadable:
        request.reply.try_set(None, unreadable)
