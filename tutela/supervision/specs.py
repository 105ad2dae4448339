"""What users write to describe a supervision tree."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias, get_args

from tutela.actors.actor import Actor
from tutela.core.checks import Duration, bad_option, flag, one_of, path_segment, seconds, several, whole_number
from tutela.core.errors import ConfigurationError
from tutela.supervision.backoff import Backoff
from tutela.supervision.policy import Restart, RestartStrategy

_NO_KWARGS: Mapping[str, Any] = MappingProxyType({})
_RESTARTS, _STRATEGIES = get_args(Restart), get_args(RestartStrategy)


class Child:
    """An actor class or a `Supervisor`, and how to keep it alive.

    Args:
        actor_class: A subclass of `Actor`, or a `Supervisor`.
        args: Passed to `__init__` at each start.
        kwargs: Passed to `__init__` at each start.
        name: Its name among its siblings. The default is the class's name, numbered if that is taken.
        restart: "permanent" restarts it after any end, "transient" only after a crash, and "temporary" never.
        backoff: The waits before restarts. With None it restarts at once.
        shutdown: How long it gets to stop. After that its handler is abandoned, or its process is killed.
        process: True runs the actor in a process of its own.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    __slots__ = ("actor_class", "args", "kwargs", "name", "restart", "backoff", "shutdown", "process")

    def __init__(
        self,
        actor_class: type[Actor] | Supervisor,
        *,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        name: str | None = None,
        restart: Restart = "transient",
        backoff: Backoff | None = None,
        shutdown: Duration = 5,
        process: bool = False,
    ) -> None:
        self.process = process is not False and flag("process", process)
        if isinstance(actor_class, Supervisor):
            if process:
                raise ConfigurationError("a Supervisor cannot have process=True; give it to each of its children")
            from tutela.supervision.supervisor import SupervisorActor  # that module imports this one

            args, name = (actor_class,), name or actor_class.name
            actor_class = SupervisorActor
        if not (isinstance(actor_class, type) and Actor in actor_class.__mro__):
            raise bad_option("a child", "a subclass of tutela.Actor, a Child or a Supervisor", actor_class)
        if not isinstance(args, tuple | list):
            raise bad_option("args", "a tuple or a list", args)
        if kwargs is not None and not isinstance(kwargs, Mapping):
            raise bad_option("kwargs", "a mapping", kwargs)
        if backoff is not None and not isinstance(backoff, Backoff):
            raise bad_option("backoff", "a Backoff", backoff)
        self.actor_class: type[Actor] = actor_class
        self.args = tuple(args)
        self.kwargs = dict(kwargs) if kwargs else _NO_KWARGS
        self.name = None if name is None else path_segment("a child's name", name)
        self.restart = one_of("restart", restart, _RESTARTS)
        self.backoff = backoff
        self.shutdown = seconds("shutdown", shutdown)

    def __repr__(self) -> str:
        return f"Child({self.actor_class.__name__}, name={self.name!r}, restart={self.restart!r})"


class UnlimitedChild(Child):
    """A child whose restarts spend no budget, such as a job's timer."""

    __slots__ = ()


class Supervisor:
    """Children that start in order, stop in reverse, and restart by a strategy within a budget.

    A supervisor that spends its budget crashes with `RestartLimitError`, and its own parent decides what follows.

    Args:
        children: Actor classes, `Child` objects and other supervisors.
        strategy: Which children restart when one fails: "one_for_one" only that one, "one_for_all" all of them, and
            "rest_for_one" that one and those after it.
        max_restarts: The most restarts in any period of `within`. `math.inf` means no limit.
        within: That period, in seconds or as a `timedelta`.
        name: Its name among its siblings.

    Raises:
        ConfigurationError: An argument is not valid, or two children have the same name.
    """

    def __init__(
        self,
        children: Iterable[Spawnable] = (),
        *,
        strategy: RestartStrategy = "one_for_one",
        max_restarts: int = 3,
        within: Duration = 5,
        name: str | None = None,
    ) -> None:
        self.children = tuple(as_child(child) for child in several("children", children))
        self.strategy = one_of("strategy", strategy, _STRATEGIES)
        self.max_restarts = max_restarts if max_restarts == float("inf") else whole_number("max_restarts", max_restarts)
        self.within = seconds("within", within)
        self.name = None if name is None else path_segment("a supervisor's name", name)
        names: set[str | None] = set()
        for child in self.children:
            if child.name is not None and child.name in names:
                raise ConfigurationError(f"a supervisor cannot have two children named {child.name!r}")
            names.add(child.name)

    def __repr__(self) -> str:
        return f"Supervisor({list(self.children)}, strategy={self.strategy!r}, name={self.name!r})"


Spawnable: TypeAlias = type[Actor] | Child | Supervisor


def as_child(child: Spawnable, supervisor_restart: Restart = "transient") -> Child:
    """Return a `Child` for anything that can be spawned. A bare supervisor gets `supervisor_restart`."""
    if isinstance(child, Child):
        return child
    if isinstance(child, Supervisor):
        return Child(child, restart=supervisor_restart)
    return _with_defaults(child) if isinstance(child, type) else Child(child)


@functools.lru_cache(maxsize=256)
def _with_defaults(actor_class: type[Actor]) -> Child:
    """Return the default `Child` of a class. Sharing it makes each actor smaller and quicker to spawn."""
    return Child(actor_class)
