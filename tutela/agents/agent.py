"""An agent's definition."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from typing import Any, Generic, Literal, Self, TypeAlias

from typing_extensions import TypeVar

from tutela.actors.current import current_runtime
from tutela.agents.routes import Plugin, Router, Routes
from tutela.agents.state import StateSchema
from tutela.agents.strategy import Direct, Strategy
from tutela.agents.turn import Turn
from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.exec.call import Effects
from tutela.exec.engine import Engine
from tutela.exec.targets import Params, Target, as_mapping, as_target
from tutela.process.pickling import PickledByName, defining_module
from tutela.schedules.specs import DECLARED, Recurring

S = TypeVar("S", default=dict[str, Any])

OnError: TypeAlias = Literal["log", "restart", "stop"] | Callable[..., object]
_REACTIONS = ("log", "restart", "stop")

RUNS_AGENT = "tutela.run"
"""The agent that hosts the runs of every workflow. A run's id is its id."""
DEFINED: weakref.WeakValueDictionary[str, Agent[Any]] = weakref.WeakValueDictionary()
"""The latest agent of each name, for a stored child or signal whose agent the instance was not given."""


class Agent(Router, PickledByName, Generic[S]):
    """A kind of agent. `Instance.agent(definition, id)` starts one of them."""

    def __init__(
        self,
        name: str,
        state: type[S] | None = None,
        *,
        routes: Routes | None = None,
        schedules: Iterable[Recurring] = (),
        strategy: Strategy | None = None,
        on_error: OnError = "log",
        dedupe: int = 0,
        version: int = 1,
        migrate: Callable[[int, dict[str, Any]], Any] | None = None,
    ) -> None:
        super().__init__(routes, schedules)
        if strategy is not None and (isinstance(strategy, type) or not isinstance(strategy, Strategy)):
            raise checks.bad_option("strategy", "an object with advance(state, signal) and snapshot(state)", strategy)
        self.name = checks.path_segment("an agent's name", name)
        self.strategy = Direct() if strategy is None else strategy
        self._host_class: Any = getattr(strategy, "_host_class", None)
        """A workflow brings its own driver."""
        if self._host_class is not None and (state is not None or routes):
            raise ConfigurationError(f"agent {name!r} has a workflow as its strategy, so it takes no state or routes")
        self._shape = StateSchema(name, state)  # type: ignore[arg-type]
        self._on_error = (
            checks.one_or_two("on_error", "error", "signal", on_error)
            if callable(on_error)
            else checks.one_of("on_error", on_error, _REACTIONS)
        )
        self._dedupe = checks.whole_number("dedupe", dedupe)
        self.version = checks.whole_number("version", version)
        self._migrate = None if migrate is None else checks.function("migrate", migrate)
        self._plugins: dict[str, Plugin] = {}
        self._module = defining_module()
        DEFINED[name] = self

    def include(self, plugin: Plugin) -> Self:
        """Add the routes and schedules that a plugin has now."""
        if not isinstance(plugin, Plugin):
            raise checks.bad_option("what an agent includes", "a Plugin", plugin)
        if plugin.name in self._plugins:
            raise ConfigurationError(f"agent {self.name!r} already includes a plugin named {plugin.name!r}")
        self._plugins[plugin.name] = plugin
        self._add(plugin._routes.entries)
        return self

    def cmd(self, state: Any, action: Target | Iterable[Target], params: Params = None) -> tuple[S, list[Any]]:
        """One turn with no mailbox, for unit tests: the new state, and the directives, none of them carried out."""
        targets = [as_target(each) for each in (action if isinstance(action, Iterable) else [action])]
        call = current_runtime().service(Engine).new_call(self.name)
        turn = Turn(call, self, None, self._shape.first(state), None)

        def steps() -> Effects[Any]:
            for target in targets:
                yield from turn.run(target, as_mapping("params", params), {}, direct=not isinstance(action, Iterable))

        call.finish_here(steps())
        return turn.state, turn.directives

    def __repr__(self) -> str:
        return f"Agent({self.name!r})"

    def _accepts(self, signal_type: str) -> bool:
        """A strategy of the user's own may want any signal."""
        return type(self.strategy) is not Direct or bool(self._routes.find(signal_type))

    def _declared_jobs(self) -> dict[tuple[str, str], Recurring]:
        """By scope and job id."""
        scopes: dict[str, Router] = {DECLARED: self, **self._plugins}
        return {(scope, job_id): job for scope, each in scopes.items() for job_id, job in each._schedules.items()}

    def _resumed_statuses(self) -> tuple[str, ...]:
        """A stored agent with one of these starts with the instance, even if it has no stored work."""
        if self._host_class is not None:
            return self._host_class.resumed_statuses  # type: ignore[no-any-return]
        return ("",) if self._declared_jobs() else ()
