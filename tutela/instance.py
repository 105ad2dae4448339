"""`Instance`: one named supervision tree, as users see it.

Any thread may use or close an instance. `_lock` guards the table of open instances.
"""

from __future__ import annotations

import atexit
import inspect
import math
import os
import threading
import time
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Self, TypeVar, overload

from tutela.actors import current, thread_context
from tutela.actors.actor import Actor
from tutela.actors.background import in_thread
from tutela.actors.future import Future, finished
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
from tutela.exec.inline_mode import is_inline
from tutela.exec.options import Settings, byte_limit, retry_backoff, retry_count
from tutela.exec.targets import Params
from tutela.process import pickling
from tutela.queues.access import HostService, TaskService
from tutela.queues.api import QueueMethods, current_service
from tutela.supervision.backoff import Backoff
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child, Supervisor
from tutela.supervision.supervisor import SupervisorRef
from tutela.wiring.opening import Opening
from tutela.wiring.role import Role
from tutela.wiring.services import Config, Services

if TYPE_CHECKING:  # These are imported at first use, so that a program of only actors and actions starts sooner.
    from tutela.agents.agent import Agent
    from tutela.agents.ref import AgentRef
    from tutela.durable.dead_letters import DeadLetter
    from tutela.queues.definition import Queue
    from tutela.wiring.entities import EntityServices
    from tutela.workflows.definitions.base import BaseWorkflow
    from tutela.workflows.functions.definition import FunctionWorkflow
    from tutela.workflows.run import Run

A = TypeVar("A", bound=Actor)
P = ParamSpec("P")
S = TypeVar("S")
R = TypeVar("R")
T = TypeVar("T", bound="Instance")

IMPLICIT = "tutela.implicit"
CLOSE_TIMEOUT = 10.0

_open: dict[str, Instance] = {}
_lock = threading.RLock()


class Instance(RunMethods, QueueMethods):
    """A supervision tree with its own threads, workers, agents and bus.

    It is ready once built. Use it in `with` or `async with`, or call `close`. Instances share nothing, so several may
    be open in one process.

    Args:
        name: The name that keeps it apart from other instances, in this process and in a store.
        agents: The agents and workflows whose stored work it resumes.
        queues: The queues that it works. It can enqueue to any queue on its store.
        storage: The path of a SQLite file, or a `sqlite:///` or `postgresql://` URL. With none, all is in memory.
        max_workers: The most worker processes that run its actions at once.
        preload: Modules to import once, before workers are forked, so that each worker starts at once.
        worker_init: A function with no parameters that each new worker and process actor runs once, before its first
            action. It may be `async def`. If it raises, the call fails with `ConfigurationError`.
        default_timeout: The limit on one attempt of an action that sets none.
        default_retries: The attempts after the first, for an action that sets none.
        default_backoff: The first wait between attempts, which doubles, or a `Backoff`.
        default_run_deadline: The limit on a run whose workflow and start set none.
        keep_runs: How long an ended run is kept before it is deleted. By default stored runs are kept for ever.
        memory_limit: The bytes that an attempt's processes may hold, for an action that sets none.
        idle_timeout: How long a stored agent may be idle before it hibernates. By default it never does.
        inline: Whether to run every action and handler in this process, whatever it declares, so that patches and
            breakpoints work. Nothing is killed. `TUTELA_INLINE=1` in the environment turns it on too.
        clock: The clock for timers, backoffs and deadlines, such as a `ManualClock` in a test.

    Raises:
        ConfigurationError: An option is not valid, or an instance of that name is already open.
        StorageError: The store cannot be opened.
    """

    def __init__(
        self,
        name: str = "default",
        *,
        agents: Iterable[Agent[Any] | BaseWorkflow] = (),
        queues: Iterable[Queue] = (),
        storage: str | os.PathLike[str] | None = None,
        max_workers: int = 32,
        preload: Iterable[str] = (),
        worker_init: Callable[[], object] | None = None,
        default_timeout: Duration = 30,
        default_retries: int = 1,
        default_backoff: Duration | Backoff = 0.25,
        default_run_deadline: Duration | None = None,
        keep_runs: Duration | None = None,
        memory_limit: float | None = None,
        idle_timeout: Duration | None = None,
        clock: Clock | None = None,
        inline: bool = False,
        _role: Role | None = None,
    ) -> None:
        self.name = checks.path_segment("an instance's name", name)
        if name == IMPLICIT and type(self) is not _Implicit:
            raise ConfigurationError(f"the name {IMPLICIT!r} is reserved")
        if clock is not None and not isinstance(clock, Clock):
            raise checks.bad_option("clock", "a clock", clock)
        definitions, worked = checks.several("agents", agents), checks.several("queues", queues)
        self._is_copy = bool(pickling.importing)
        if self._is_copy:  # A worker is importing the module that makes this instance. The host's does the work.
            storage, clock = None, SilentClock()
        config = Config(
            name=name,
            max_workers=checks.whole_number("max_workers", max_workers, minimum=1),
            preload=[checks.module_name("a module to preload", each) for each in checks.several("preload", preload)],
            defaults=Settings(
                timeout=checks.seconds("default_timeout", default_timeout),
                retries=retry_count("default_retries", default_retries),
                backoff=retry_backoff("default_backoff", default_backoff),
                memory_limit=byte_limit("memory_limit", memory_limit),
                inline=not self._is_copy and is_inline(name, inline),
            ),
            idle_timeout=_seconds_or_no_limit("idle_timeout", idle_timeout),
            run_deadline=_seconds_or_no_limit("default_run_deadline", default_run_deadline),
            keep_runs=_seconds_or_no_limit("keep_runs", keep_runs),
            clock=clock,
            role=_role or Role(),
            is_copy=self._is_copy,
            worker_init=None if worker_init is None else checks.function("worker_init", worker_init),
        )
        self._closed = threading.Event()
        self._subscribers: ChildSet | None = None
        with _lock:
            if name in _open:
                raise ConfigurationError(f"an instance named {name!r} is already open; close it, or pick another name")
            services = self._services = Services(config)
            self._runtime, self._engine = services.runtime, services.engine
            _open[name] = self
        # The hook is registered last, so that it runs before the hooks of libraries that actors may still use.
        atexit.unregister(_close_all)
        atexit.register(_close_all)
        try:
            services.open(storage)
            for each in definitions:
                services.entities.register(each)
            if storage is not None:
                services.entities.resume()
            services.start_pruning()
            services.work_queues(worked)
            if definitions and not self._is_copy and config.role.serves_entities:
                services.entities.directory.autostart()
            self._runtime.clock.attach(self._wait_until_quiet)
        except BaseException:
            self.close(0)
            raise

    @classmethod
    def open(cls: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Opening[T]:
        """Open an instance without blocking the event loop, as in `async with Instance.open("shop") as shop`.

        Args:
            *args: As for the class.
            **kwargs: As for the class.

        Returns:
            An object for `async with` or `await`, which gives the instance. Its async actors run on that loop.
        """
        return Opening(lambda: cls(*args, **kwargs), Instance._adopt_loop)

    @overload
    def spawn(self, child: type[A], *, block: Literal[True] = True) -> ActorRef[A]: ...
    @overload
    def spawn(self, child: Supervisor, *, block: Literal[True] = True) -> SupervisorRef: ...
    @overload
    def spawn(self, child: Child, *, block: Literal[True] = True) -> ActorRef[Any]: ...
    @overload
    def spawn(self, child: type[A], *, block: Literal[False]) -> Future[ActorRef[A]]: ...
    @overload
    def spawn(self, child: Supervisor, *, block: Literal[False]) -> Future[SupervisorRef]: ...
    @overload
    def spawn(self, child: Child, *, block: Literal[False]) -> Future[ActorRef[Any]]: ...
    def spawn(self, child: Any, *, block: bool = True) -> ActorRef[Any] | Future[Any]:
        """Start a supervised actor or a whole subtree, and return once it has started.

        Args:
            child: An actor class, a `Child` or a `Supervisor`.
            block: False to get a future, which can also be awaited.

        Returns:
            Its ref, which stays valid through restarts.

        Raises:
            ConfigurationError: `child` is none of these, or its name is taken.
            ActorDeadError: The instance is closed.
            DeadlockError: The call would block the event loop that the child's `on_start` needs.
        """
        self._runtime.check_open()
        return self._services.root.spawn(child).ref if block else self._services.root.spawn_soon(child)

    def find(self, path: str) -> ActorRef[Any] | None:
        """Look an actor up by its place in the tree.

        Args:
            path: The names from the top down, joined by slashes.

        Returns:
            Its ref, or None if there is no such actor.
        """
        cell = self._services.root.child_set.find(path)
        return None if cell is None else cell.ref

    @overload
    def tree(self, *, block: Literal[True] = True) -> TreeNode: ...
    @overload
    def tree(self, *, block: Literal[False]) -> Future[TreeNode]: ...
    def tree(self, *, block: bool = True) -> Future[TreeNode] | TreeNode:
        """Take a snapshot of the whole supervision tree.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            The instance's node, with the workers, actors, agents and tasks below it.
        """
        return self._services.tree() if block else finished(self._services.tree())

    @overload
    def agent(self, agent: Agent[S], id: str = "default", *, state: Any = None) -> AgentRef[S]: ...
    @overload
    def agent(self, agent: str, id: str = "default", *, state: Any = None) -> AgentRef[Any]: ...
    def agent(self, agent: Any, id: str = "default", *, state: Any = None) -> AgentRef[Any]:
        """Find an agent, load it from the store, or start it.

        Args:
            agent: Its definition, or the name of one that the instance knows.
            id: What tells it from the other agents of that definition.
            state: The first state of a new agent. An existing agent keeps its own.

        Returns:
            The agent's ref.

        Raises:
            ConfigurationError: The name is unknown, or the instance has a different agent of that name.
            InvalidInputError: `state` does not fit the agent's model.
            StorageError: Its stored record cannot be read.
        """
        entities = self._entities()
        return entities.directory.load(entities.agents.register(agent), id, state)

    @overload
    def agents(self, *, block: Literal[True] = True) -> list[AgentRef[Any]]: ...
    @overload
    def agents(self, *, block: Literal[False]) -> Future[list[AgentRef[Any]]]: ...
    def agents(self, *, block: bool = True) -> Future[list[AgentRef[Any]]] | list[AgentRef[Any]]:
        """List the agents that are running.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            Their refs, children included. Hibernated agents are left out.
        """
        running = self._services.entities.directory.running()
        return running if block else finished(running)

    @overload
    def start(
        self,
        workflow: FunctionWorkflow[R],
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: Literal[True] = True,
    ) -> Run[R]: ...
    @overload
    def start(
        self,
        workflow: FunctionWorkflow[R],
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: Literal[False],
    ) -> Future[Run[R]]: ...
    @overload
    def start(
        self,
        workflow: BaseWorkflow,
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
        workflow: BaseWorkflow,
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: Literal[False],
    ) -> Future[Run]: ...
    def start(
        self,
        workflow: BaseWorkflow,
        params: Params = None,
        *,
        id: str | None = None,
        deadline: Duration | None = None,
        mode: Literal["auto", "step"] = "auto",
        block: bool = True,
    ) -> Run | Future[Run]:
        """Start a run of a workflow, and return once it is stored.

        Args:
            workflow: The definition.
            params: The run's input.
            id: The run's id. The same id gives the same run. By default a new one is made.
            deadline: The limit on the whole run, in place of the workflow's.
            mode: "step" holds each step until `Run.step` releases it.
            block: False to get a future, which can also be awaited.

        Returns:
            The run's handle.

        Raises:
            InvalidInputError: The input does not fit the workflow's schema, or cannot be stored.
            StorageError: The run could not be stored.
        """
        runs, scope = self._entities().runs, self._engine.new_call("start").scope
        started = runs.start(workflow, params, id, deadline, mode, scope)
        return started.get() if block else started

    @overload
    def find_run(self, id: str, *, block: Literal[True] = True) -> Run | None: ...
    @overload
    def find_run(self, id: str, *, block: Literal[False]) -> Future[Run | None]: ...
    def find_run(self, id: str, *, block: bool = True) -> Run | Future[Run | None] | None:
        """Look a run up, whichever process started it.

        Args:
            id: The run's id.
            block: False to get a future, which can also be awaited.

        Returns:
            Its handle, or None if there is no such run.
        """
        found = self._entities().runs.find(id)
        return found.get() if block else found

    @overload
    def runs(
        self,
        status: str | None = None,
        *,
        workflow: BaseWorkflow | str | None = None,
        since: datetime | timedelta | None = None,
        limit: int | None = None,
        block: Literal[True] = True,
    ) -> list[Run]: ...
    @overload
    def runs(
        self,
        status: str | None = None,
        *,
        workflow: BaseWorkflow | str | None = None,
        since: datetime | timedelta | None = None,
        limit: int | None = None,
        block: Literal[False],
    ) -> Future[list[Run]]: ...
    def runs(
        self,
        status: str | None = None,
        *,
        workflow: BaseWorkflow | str | None = None,
        since: datetime | timedelta | None = None,
        limit: int | None = None,
        block: bool = True,
    ) -> Future[list[Run]] | list[Run]:
        """List the runs that match every filter that is given.

        Args:
            status: A `RunStatus`.
            workflow: A workflow or its name. Runs of all its versions match.
            since: The earliest start: a `datetime` with a zone, or a `timedelta` back from now.
            limit: The most runs to list. With a limit, the newest come first.
            block: False to get a future, which can also be awaited.

        Returns:
            Their handles.

        Raises:
            ConfigurationError: A filter is not valid.
        """
        if not block:
            return in_thread("runs", lambda: self.runs(status, workflow=workflow, since=since, limit=limit))
        return self._entities().runs.list(status, workflow, since, limit)

    @overload
    def dead_letters(self, *, block: Literal[True] = True) -> list[DeadLetter]: ...
    @overload
    def dead_letters(self, *, block: Literal[False]) -> Future[list[DeadLetter]]: ...
    def dead_letters(self, *, block: bool = True) -> list[DeadLetter] | Future[list[DeadLetter]]:
        """List the stored signals that were set aside, because they killed the host or no live process understood them.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            Each of them, oldest first, with `retry()` and `delete()`. An instance with no storage has none.
        """
        listed = self._entities().dead_letters()
        return listed.get() if block else listed

    def publish(self, signal: Signal) -> None:
        """Put a signal on the instance's bus, for its subscribers.

        Args:
            signal: The signal.

        Raises:
            ConfigurationError: `signal` is not a `Signal`.
        """
        if not isinstance(signal, Signal):
            raise checks.bad_option("what is published", "a Signal", signal)
        self._check_usable()
        self._runtime.bus.publish(signal)

    @overload
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: Literal[True] = True
    ) -> Subscription: ...
    @overload
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: Literal[False]
    ) -> Future[Subscription]: ...
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: bool = True
    ) -> Future[Subscription] | Subscription:
        """Receive the matching signals that are published on the bus.

        Args:
            pattern: The signal types to receive, such as `"order.*"`.
            subscriber: A function to call with each signal, or an actor or agent to send it to.
            block: False to get a future, which can also be awaited.

        Returns:
            The subscription, which has `cancel()` and works in `with`.

        Raises:
            ConfigurationError: The pattern is not valid, or the subscriber is `async def`.
        """
        if not block:
            return in_thread("subscribe", lambda: self.subscribe(pattern, subscriber))
        self._runtime.check_open()
        parsed = Pattern(pattern)
        if not isinstance(subscriber, ActorRef):
            if inspect.iscoroutinefunction(subscriber):
                raise ConfigurationError("a subscriber cannot be `async def`; hand the signal to your event loop")
            child = Child(Subscriber, args=(checks.function("a subscriber", subscriber),))
            with _lock:
                root = self._services.root
                self._subscribers = self._subscribers or root.group("tutela.subscribers", stops_last=True)
            subscriber = self._subscribers.start(child).ref
        return Subscription(self._runtime.bus, parsed, subscriber)

    @overload
    def close(self, timeout: Duration = CLOSE_TIMEOUT, *, block: Literal[True] = True) -> None: ...
    @overload
    def close(self, timeout: Duration = CLOSE_TIMEOUT, *, block: Literal[False]) -> Future[None]: ...
    def close(self, timeout: Duration = CLOSE_TIMEOUT, *, block: bool = True) -> Future[None] | None:
        """Let queued and running work go on for a while, then stop the tree and kill what is left.

        Leaving a `with` or `async with` block calls this. Stored work goes on at the next start.

        Args:
            timeout: How long the whole close may take.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            DeadlockError: The call would block the event loop that the instance's async actors run on.
        """
        limit = checks.seconds("timeout", timeout)
        if not block:
            return in_thread(f"{self.name}-close", lambda: self._close(limit))
        self._close(limit)
        return None

    def _close(self, limit: float) -> None:
        runtime = self._runtime
        if runtime.forked:
            return
        dispatcher, cell = thread_context.thread.context.dispatcher, thread_context.thread.context.cell
        if (dispatcher is not None and runtime.owns(dispatcher)) or (cell is not None and cell.runtime is runtime):
            # The close would wait for this very thread, so another thread does it.
            threading.Thread(target=self.close, args=(limit,), name=f"tutela-{self.name}-close").start()
            return
        if not self._closed.is_set():
            runtime.loops.refuse_to_block("`close`", "await instance.close(block=False)")
        with runtime.lock:
            is_first, runtime.closing = not runtime.closing, True
        if not is_first:
            self._closed.wait()
            return
        stop_by = time.monotonic() + limit
        try:
            # The last tenth is kept for stopping, so that the whole close fits in the timeout.
            if not self._services.wait_before_close(limit - min(limit / 10, CANCEL_GRACE)):
                log.warning("instance %r still had work after %g seconds; stopping it", self.name, limit)
        except BaseException:  # A second Ctrl-C ends the wait, and everything is killed at once.
            stop_by = 0
            raise
        finally:
            self._stop(stop_by)

    def __enter__(self) -> Self:
        self._runtime.check_open()
        current.enclosing.set((*current.enclosing.get(), self._runtime))
        return self

    def __exit__(self, *_: object) -> None:
        self._leave_scope()
        self.close()

    async def __aenter__(self) -> Self:
        self._adopt_loop()
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self._leave_scope()
        await self.close(block=False)

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}{' closed' if self._runtime.closed else ''}>"

    def __reduce__(self) -> Any:
        raise TypeError("an instance works only in the process that made it; inside an action, use tutela.run")

    def _stop(self, stop_by: float) -> None:
        try:
            self._services.stop(stop_by)
        finally:
            with _lock:
                _open.pop(self.name, None)
            self._closed.set()

    def _entities(self) -> EntityServices:
        self._check_usable()
        return self._services.entities

    def _task_service(self) -> TaskService:
        is_in_action = self._is_copy and not pickling.importing
        return current_service(self._name_in_host()) if is_in_action else self._host_service()

    def _name_in_host(self) -> str:
        """Return the name of the instance that this one is a worker's copy of."""
        return self.name

    def _host_service(self) -> HostService:
        self._check_usable()
        return self._services.queues.service

    def _check_usable(self) -> None:
        """Refuse a worker's copy, which has none of the host's agents, runs or subscribers, and would lose the work."""
        self._runtime.check_open()
        if self._is_copy and not pickling.importing:
            raise ConfigurationError(
                f"instance {self.name!r} belongs to the host, and an action in a worker cannot use it; "
                "return a directive such as Emit, or call tutela.run"
            )

    def _wait_until_quiet(self, timeout: float) -> bool:
        if self._runtime.closed:
            return True
        self._runtime.loops.refuse_to_block("moving the clock", "await clock.advance(duration, block=False)")
        return self._runtime.wait_until_quiet(timeout)

    def _adopt_loop(self) -> None:
        self._runtime.loops.adopt_running()

    def _leave_scope(self) -> None:
        current.enclosing.set(tuple(runtime for runtime in current.enclosing.get() if runtime is not self._runtime))


class _Implicit(Instance):
    """The instance that serves `tutela.run` and `Actor.start` outside any other. Only it may have its name."""


def implicit_runtime() -> Runtime:
    """Return the runtime of the implicit instance, opening that at its first use."""
    if (implicit := _open.get(IMPLICIT)) is None:
        with _lock:
            implicit = _open.get(IMPLICIT) or _Implicit(IMPLICIT)
    return implicit._services.runtime


def open_instances() -> list[Instance]:
    """Return the instances that are open in this process, oldest first."""
    return list(_open.values())


def _seconds_or_no_limit(option: str, given: Duration | None) -> float:
    return math.inf if given is None else checks.seconds(option, given)


def _close_all() -> None:
    stop_by = time.monotonic() + CLOSE_TIMEOUT
    try:
        for instance in reversed(open_instances()):
            instance.close(max(0, stop_by - time.monotonic()))
    except KeyboardInterrupt:
        for instance in open_instances():
            instance.close(0)


def _disown_all() -> None:
    global _lock
    _lock = threading.RLock()
    for instance in _open.values():
        instance._services.disown()
    _open.clear()
    thread_context.thread.context = thread_context.ThreadContext()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
