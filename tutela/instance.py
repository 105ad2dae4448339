"""One named tree, wired together.

`_lock` guards the table of open instances. Any thread may use or close an instance.
"""

from __future__ import annotations

import atexit
import inspect
import math
import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, overload

from tutela.actors import current, thread_context
from tutela.actors.actor import Actor
from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.subscription import Subscriber, Subscription
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.clock import Clock, SilentClock
from tutela.core.errors import ConfigurationError
from tutela.core.log import log
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal
from tutela.core.tree import TreeNode
from tutela.exec.api import RunMethods
from tutela.exec.call import CANCEL_GRACE
from tutela.exec.engine import Engine
from tutela.exec.options import Settings, byte_limit, retry_backoff, retry_count
from tutela.exec.pool.pool import Pool
from tutela.exec.targets import Params, WorkflowTarget
from tutela.isolated.proxy_actor import allow_process_actors
from tutela.process import pickling
from tutela.supervision.backoff import Backoff
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child, Supervisor
from tutela.supervision.supervisor import Root, SupervisorRef

if TYPE_CHECKING:  # imported at first use, so that a program of only actors and actions starts sooner
    from tutela.agents.agent import Agent
    from tutela.agents.directory import Directory
    from tutela.agents.ref import AgentRef
    from tutela.storage.store import Store
    from tutela.workflows.definitions.dataflow import Dataflow
    from tutela.workflows.definitions.state_machine import Workflow
    from tutela.workflows.run import Run
    from tutela.workflows.runs import Runs

A = TypeVar("A", bound=Actor)
S = TypeVar("S")

IMPLICIT = "tutela.implicit"
CLOSE_TIMEOUT = 10.0

_open: dict[str, Instance] = {}
_lock = threading.RLock()


class Instance(RunMethods):
    """A supervision tree with its own threads, workers, agents and bus. It is ready once built."""

    _seat = ""

    def __init__(
        self,
        name: str = "default",
        *,
        agents: Iterable[Agent[Any] | Workflow | Dataflow] = (),
        storage: str | os.PathLike[str] | None = None,
        max_workers: int = 32,
        preload: Iterable[str] = (),
        default_timeout: Duration = 30,
        default_retries: int = 1,
        default_backoff: Duration | Backoff = 0.25,
        default_run_deadline: Duration | None = None,
        memory_limit: float | None = None,
        idle_timeout: Duration | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.name = checks.path_segment("an instance's name", name)
        if name == IMPLICIT and type(self) is not _Implicit:
            raise ConfigurationError(f"the name {IMPLICIT!r} is reserved")
        if clock is not None and not isinstance(clock, Clock):
            raise checks.bad_option("clock", "a clock", clock)
        checks.whole_number("max_workers", max_workers, minimum=1)
        modules = [checks.module_name("a module to preload", module) for module in checks.several("preload", preload)]
        definitions = checks.several("agents", agents)
        defaults = Settings(
            timeout=checks.seconds("default_timeout", default_timeout),
            retries=retry_count("default_retries", default_retries),
            backoff=retry_backoff("default_backoff", default_backoff),
            memory_limit=byte_limit("memory_limit", memory_limit),
        )
        self._idle_timeout = math.inf if idle_timeout is None else checks.seconds("idle_timeout", idle_timeout)
        self._run_deadline = (
            math.inf if default_run_deadline is None else checks.seconds("default_run_deadline", default_run_deadline)
        )
        self._is_copy = bool(pickling.importing)
        if self._is_copy:  # a worker is importing the module that makes this instance: the host's does the work
            storage, clock = None, SilentClock()
        self._store: Store | None = None
        self._closed = threading.Event()
        self._subscribers: ChildSet | None = None
        self._made_runs: Runs | None = None
        with _lock:
            if name in _open:
                raise ConfigurationError(f"an instance named {name!r} is already open; close it, or pick another name")
            self._runtime = Runtime(name, clock)
            self._engine = Engine(self._runtime, defaults)
            self._runtime.provide(Engine, self._engine)
            self._pool = self._engine.pool = Pool(self._engine, max_workers, modules)
            self._runtime.activities.append(self._pool.activity)
            allow_process_actors(self._runtime, modules)
            self._root = Root(self._runtime)
            _open[name] = self
        atexit.unregister(_close_all)  # registered last, so it runs before the hooks of what actors may still use
        atexit.register(_close_all)
        try:
            if storage is not None:
                from tutela.storage.store import open_store

                self._store = open_store(storage, self._runtime, self._root, self._seat)
            self._agents_group = self._root.group("agents")
            self._engine.workflows = lambda: self._runs
            for each in definitions:
                if isinstance(each, WorkflowTarget):
                    self._runs.register(each)
                else:
                    self._agents.register(each)
            if self._store is not None:
                self._agents.resume()
            self._runtime.clock.attach(self._wait_until_quiet)
        except BaseException:
            self.close(0)
            raise

    @overload
    def spawn(self, child: type[A]) -> ActorRef[A]: ...
    @overload
    def spawn(self, child: Supervisor) -> SupervisorRef: ...
    @overload
    def spawn(self, child: Child) -> ActorRef[Any]: ...
    def spawn(self, child: Any) -> ActorRef[Any]:
        """Start a supervised actor or a whole subtree, and return once it has started."""
        self._runtime.check_open()
        return self._root.spawn(child).ref

    def find(self, path: str) -> ActorRef[Any] | None:
        cell = self._root.child_set.find(path)
        return None if cell is None else cell.ref

    def tree(self) -> TreeNode:
        return TreeNode(
            self.name, "instance", self._status(), children=(self._pool.node(), *self._root.child_set.nodes())
        )

    @overload
    def agent(self, agent: Agent[S], id: str = "default", *, state: Any = None) -> AgentRef[S]: ...
    @overload
    def agent(self, agent: str, id: str = "default", *, state: Any = None) -> AgentRef[Any]: ...
    def agent(self, agent: Any, id: str = "default", *, state: Any = None) -> AgentRef[Any]:
        """Find the agent with that id, thaw it or start it. `state` is a new one's first state."""
        self._check_usable()
        return self._agents.loaded_ref(self._agents.register(agent), id, state)

    def agents(self) -> list[AgentRef[Any]]:
        """The agents that are running, children included."""
        return self._agents.refs()

    @overload
    def start(
        self,
        workflow: Workflow | Dataflow,
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: Literal[True] = True,
    ) -> Run: ...
    @overload
    def start(
        self,
        workflow: Workflow | Dataflow,
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: Literal[False],
    ) -> Future[Run]: ...
    def start(
        self,
        workflow: Workflow | Dataflow,
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: bool = True,
    ) -> Run | Future[Run]:
        """Start a run, and return once it is stored. The same id gives the same run."""
        self._check_usable()
        started = self._runs.begin(workflow, params, id, deadline, mode, self._engine.new_call("start").scope)
        return started.get() if block else started

    @overload
    def find_run(self, id: str, *, block: Literal[True] = True) -> Run | None: ...
    @overload
    def find_run(self, id: str, *, block: Literal[False]) -> Future[Run | None]: ...
    def find_run(self, id: str, *, block: bool = True) -> Run | Future[Run | None] | None:
        self._check_usable()
        return self._runs.find(id) if block else self._runs.look_up(id)

    def runs(self, status: str | None = None) -> list[Run]:
        self._check_usable()
        return self._runs.list(status)

    def publish(self, signal: Signal) -> None:
        if not isinstance(signal, Signal):
            raise checks.bad_option("what is published", "a Signal", signal)
        self._check_usable()
        self._runtime.bus.publish(signal)

    def subscribe(self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any]) -> Subscription:
        """Call a function with each matching signal on the bus, or send it to an actor or agent."""
        self._runtime.check_open()
        parsed = Pattern(pattern)
        if not isinstance(subscriber, ActorRef):
            if inspect.iscoroutinefunction(subscriber):
                raise ConfigurationError("a subscriber cannot be `async def`; hand the signal to your event loop")
            child = Child(Subscriber, args=(checks.function("a subscriber", subscriber),))
            with _lock:
                self._subscribers = self._subscribers or self._root.group("tutela.subscribers", stops_last=True)
            subscriber = self._subscribers.start(child).ref
        return Subscription(self._runtime.bus, parsed, subscriber)

    def close(self, timeout: Duration = CLOSE_TIMEOUT) -> None:
        """Let queued and running work go on until `timeout`, stop the tree, and kill what is left."""
        patience, runtime = checks.seconds("timeout", timeout), self._runtime
        if runtime.forked:
            return
        dispatcher, cell = thread_context.thread.context.dispatcher, thread_context.thread.context.cell
        if (dispatcher is not None and runtime.owns(dispatcher)) or (cell is not None and cell.runtime is runtime):
            # The close would wait for this very thread.
            threading.Thread(target=self.close, args=(patience,), name=f"tutela-{self.name}-close").start()
            return
        with runtime.lock:
            first, runtime.closing = not runtime.closing, True
        if not first:
            self._closed.wait()
            return
        stop_by = time.monotonic() + patience
        try:
            # The last tenth is kept for stopping, so that the whole close fits in the timeout.
            if not runtime.wait_until_quiet(patience - min(patience / 10, CANCEL_GRACE), self._engine.activity):
                log.warning("instance %r still had work after %g seconds; stopping it", self.name, patience)
        except BaseException:  # a second Ctrl-C
            stop_by = 0
            raise
        finally:
            self._stop(stop_by)

    def _stop(self, stop_by: float) -> None:
        runtime = self._runtime
        runtime.stop_by = stop_by
        try:
            self._root.child_set.halt().wait(None)
            runtime.closed = True
            self._engine.cancel_all(
                f" because instance {self.name!r} closed", runtime.cap_timeout(CANCEL_GRACE, busy=True)
            )
            self._engine.wait_for_calls(stop_by)
        finally:
            runtime.closed = True
            self._pool.close()
            self._engine.wait_for_calls(time.monotonic() + 0.1)
            if self._store is not None:
                self._store.close()
            self._root.child_set.terminate()
            runtime.close()
            with _lock:
                _open.pop(self.name, None)
            self._closed.set()

    def __enter__(self) -> Self:
        self._runtime.check_open()
        current.enclosing.set((*current.enclosing.get(), self._runtime))
        return self

    def __exit__(self, *_: object) -> None:
        self._leave_scope()
        self.close()

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        import asyncio

        self._leave_scope()
        await asyncio.to_thread(self.close)

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}{' closed' if self._runtime.closed else ''}>"

    def __reduce__(self) -> Any:
        raise TypeError("an instance works only in the process that made it; inside an action, use tutela.run")

    @property
    def _agents(self) -> Directory:
        return self._runs.directory

    @property
    def _runs(self) -> Runs:
        if self._made_runs is None:
            from tutela.workflows.runs import Runs

            kind = self._directory_class()
            with self._runtime.lock:
                self._made_runs = self._made_runs or Runs(
                    kind(self._runtime, self._agents_group, self._store, self._idle_timeout), self._run_deadline
                )
        return self._made_runs

    def _directory_class(self) -> type[Directory]:
        from tutela.agents.directory import Directory

        return Directory

    def _status(self) -> str:
        return "stopped" if self._runtime.closed else "stopping" if self._runtime.closing else "running"

    def _remote_trees(self) -> list[TreeNode]:
        """Those of a cluster's nodes."""
        return []

    def _wait_for_work(self, patience: float) -> bool:
        """For turns and tasks, and those that they begin. False if there still are some."""
        return self._runtime.wait_until_quiet(patience, self._engine.activity)

    def _check_usable(self) -> None:
        """A worker's copy has none of the host's agents, runs or subscribers: what it was told would be lost."""
        self._runtime.check_open()
        if self._is_copy and not pickling.importing:
            raise ConfigurationError(
                f"instance {self.name!r} belongs to the host, and an action in a worker cannot use it; "
                "return a directive such as Emit, or call tutela.run"
            )

    def _wait_until_quiet(self, patience: float) -> bool:
        return self._runtime.closed or self._runtime.wait_until_quiet(patience)

    def _leave_scope(self) -> None:
        current.enclosing.set(tuple(runtime for runtime in current.enclosing.get() if runtime is not self._runtime))


class _Implicit(Instance):
    pass


def implicit_runtime() -> Runtime:
    if (implicit := _open.get(IMPLICIT)) is None:
        with _lock:
            implicit = _open.get(IMPLICIT) or _Implicit(IMPLICIT)
    return implicit._runtime


def open_instances() -> list[Instance]:
    """Return the instances that are open in this process, oldest first."""
    return list(_open.values())


def _close_all() -> None:
    stop_by = time.monotonic() + CLOSE_TIMEOUT
    try:
        for instance in reversed(list(_open.values())):
            instance.close(max(0, stop_by - time.monotonic()))
    except KeyboardInterrupt:
        for instance in list(_open.values()):
            instance.close(0)


def _disown_all() -> None:
    global _lock
    _lock = threading.RLock()
    for instance in _open.values():
        instance._runtime.disown()
        instance._pool.disown()
        if instance._store is not None:
            instance._store.disown()
    _open.clear()
    thread_context.thread.context = thread_context.ThreadContext()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
