"""Which actions a signal runs."""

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


class Router:
    """What an agent and a plugin have in common."""

    def __init__(self, routes: Routes | None, schedules: Iterable[Recurring]) -> None:
        self._schedules: dict[str, Recurring] = {}
        for job in checks.several("schedules", schedules):
            if not isinstance(job, Cron | Every):
                raise checks.bad_option("a declared schedule", "a Cron or an Every", job)
            if self._schedules.setdefault(job.job_id, job) is not job:
                raise ConfigurationError(f"two schedules have the job id {job.job_id!r}; give one a job_id of its own")
        self._routes: PatternTable[Route] = PatternTable()
        try:
            pairs = [
                (pattern, given) for pattern, given in (routes.items() if isinstance(routes, Mapping) else routes or ())
            ]
        except (TypeError, ValueError):
            raise checks.bad_option("routes", "a mapping from patterns to actions", routes) from None
        for pattern, given in pairs:
            for target in given if isinstance(given, list) else [given]:
                self._add([(Pattern(pattern), Route(as_target(target), {}, None))])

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
        """Route signals whose type matches `pattern`, and for which `when(signal)` is true, to an action."""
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
            self._add([(parsed, added)])
            return added.target

        return route if target is None else route(target)

    def _add(self, entries: Iterable[tuple[Pattern, Route]]) -> None:
        self._routes = PatternTable([*self._routes.entries, *entries])


class Plugin(Router):
    """A bundle of routes and schedules that any agent can `include`."""

    def __init__(self, name: str, routes: Routes | None = None, schedules: Iterable[Recurring] = ()) -> None:
        super().__init__(routes, schedules)
        if name in (DECLARED, DYNAMIC):
            raise checks.bad_option("a plugin's name", f"other than the scopes {DECLARED!r} and {DYNAMIC!r}", name)
        self.name = checks.identifier("a plugin's name", name)

    def __repr__(self) -> str:
        return f"Plugin({self.name!r})"
