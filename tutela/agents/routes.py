"""Routes, which say what actions a signal runs, and plugins, which bundle them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar, Unpack, overload

from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.core.patterns import Pattern, PatternTable
from tutela.core.signal import Signal
from tutela.exec import options as settings
from tutela.exec.action import Action, action
from tutela.exec.options import CallOptions, Options
from tutela.exec.targets import Chain, Instruction, Runnable, Target, WorkflowTarget, as_target
from tutela.schedules.specs import DECLARED, DYNAMIC, Cron, Every, Recurring

P = ParamSpec("P")
R = TypeVar("R")

Routes: TypeAlias = Mapping[str, Target | list[Target]] | Iterable[tuple[str, Target]]
When: TypeAlias = Callable[[Signal], object]


class Route(NamedTuple):
    target: Runnable
    options: Options
    when: When | None


class RoutingSpec:
    """The routes and the declared jobs of an agent or a plugin."""

    def __init__(self, routes: Routes | None, schedules: Iterable[Recurring]) -> None:
        self.schedules: dict[str, Recurring] = {}
        for job in checks.several("schedules", schedules):
            if not isinstance(job, Cron | Every):
                raise checks.bad_option("a declared schedule", "a Cron or an Every", job)
            if self.schedules.setdefault(job.job_id, job) is not job:
                raise ConfigurationError(f"two schedules have the job id {job.job_id!r}; give one a job_id of its own")
        self.routes: PatternTable[Route] = PatternTable()
        try:
            pairs = [
                (pattern, given) for pattern, given in (routes.items() if isinstance(routes, Mapping) else routes or ())
            ]
        except (TypeError, ValueError):
            raise checks.bad_option("routes", "a mapping from patterns to actions", routes) from None
        for pattern, given in pairs:
            for target in given if isinstance(given, list) else [given]:
                self.add([(Pattern(pattern), Route(as_target(target), {}, None))])

    def add(self, entries: Iterable[tuple[Pattern, Route]]) -> None:
        """Add routes. The table is replaced and not changed, because a turn on another thread may be reading it."""
        self.routes = PatternTable([*self.routes.entries, *entries])


class Routable:
    """The base of `Agent` and `Plugin`, which gives them `on`."""

    _spec: RoutingSpec

    @overload
    def on(
        self, pattern: str, *, when: When | None = None, name: str | None = None, **options: Unpack[CallOptions]
    ) -> Callable[[Callable[P, R]], Action[P, R]]: ...
    @overload
    def on(self, pattern: str, target: Target, *, when: When | None = None, **options: Unpack[CallOptions]) -> Any: ...
    def on(
        self,
        pattern: str,
        target: Any = None,
        *,
        when: When | None = None,
        name: str | None = None,
        description: str | None = None,
        **options: Any,
    ) -> Any:
        """Route matching signals to an action. With no target, this is a decorator.

        Args:
            pattern: A dotted signal type, in which `*` matches one segment and `**` any number.
            target: A function, an action, an `Instruction`, a `Chain` or a workflow.
            when: A predicate of the signal, which narrows the route.
            name: The action's name, in place of the function's.
            description: The action's description, in place of the function's docstring.
            **options: The options of `action`, such as `timeout` and `retries`.

        Returns:
            The action, or a decorator that returns it.

        Raises:
            ConfigurationError: The pattern, the target or an option is not valid.
        """
        parsed, checked = Pattern(pattern), settings.checked(options)
        if when is not None:
            checks.function("when", when)

        def route(target: Any) -> Runnable:
            if isinstance(target, Action) and (name or description):
                target = action(name=name, description=description)(target)
            if isinstance(target, Action | Instruction | Chain | WorkflowTarget):
                added = Route(target, checked, when)
            else:
                added = Route(Action(target, checked, name, description), {}, when)
            self._spec.add([(parsed, added)])
            return added.target

        return route if target is None else route(target)


class Plugin(Routable):
    """A bundle of routes and jobs that any agent can `include`.

    Args:
        name: The plugin's name, which is also the scope of its jobs.
        routes: A mapping from signal patterns to actions. `on` adds more.
        schedules: `Cron` and `Every` jobs, which run for each agent that includes the plugin.

    Raises:
        ConfigurationError: The name, a route or a schedule is not valid.
    """

    def __init__(self, name: str, routes: Routes | None = None, schedules: Iterable[Recurring] = ()) -> None:
        self._spec = RoutingSpec(routes, schedules)
        if name in (DECLARED, DYNAMIC):
            raise checks.bad_option("a plugin's name", f"other than the scopes {DECLARED!r} and {DYNAMIC!r}", name)
        self.name = checks.identifier("a plugin's name", name)

    def __repr__(self) -> str:
        return f"Plugin({self.name!r})"
