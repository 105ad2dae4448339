"""An agent's definition."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from typing import Any, Generic, Self

from typing_extensions import TypeVar

from tutela.actors.current import current_runtime
from tutela.agents.decision import Decision
from tutela.agents.routes import Plugin, Routable, Routes, RoutingSpec
from tutela.agents.state import StateSchema
from tutela.agents.strategy import Direct, Strategy
from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.durable.definitions import OnError
from tutela.exec.call import Effects
from tutela.exec.engine import Engine
from tutela.exec.targets import Params, Target, WorkflowTarget, as_mapping, as_target
from tutela.process.pickling import PickledByName, defining_module
from tutela.schedules.specs import DECLARED, Recurring

S = TypeVar("S", default=dict[str, Any])

ROUTED = "routed"
"""The kind of an agent that has typed state, and runs routes or a strategy of the user's own."""
WORKFLOW_DRIVEN = "workflow-driven"
"""The kind of an agent whose strategy is a workflow. Its state is a run."""

DEFINED: weakref.WeakValueDictionary[str, Agent[Any]] = weakref.WeakValueDictionary()
"""The latest agent of each name in this process. It serves a stored name that an instance was not given."""

_REACTIONS = ("log", "restart", "stop")


class AgentSpec(RoutingSpec):
    """What the runtime knows about an agent. `Agent` is the public object that holds it."""

    agent: Agent[Any]
    name: str
    kind: str
    schema: StateSchema
    on_error: OnError
    dedupe: int
    autostart: bool
    migrate: Callable[[int, dict[str, Any]], Any] | None
    plugins: dict[str, RoutingSpec]
    module: str
    """The module that defined the agent, where the actions of its stored tasks are looked for."""

    def accepts(self, signal_type: str) -> bool:
        """Return True if a route matches the type, or if a strategy of the user's own may want any signal."""
        return type(self.agent.strategy) is not Direct or bool(self.routes.find(signal_type))

    def has_start(self) -> bool:
        """Return True if the strategy has something to do when an agent is created."""
        return self.kind == ROUTED and callable(getattr(self.agent.strategy, "start", None))

    def declared_jobs(self) -> dict[tuple[str, str], Recurring]:
        """Return the jobs that the agent and its plugins declare, by scope and job id."""
        scopes = {DECLARED: self, **self.plugins}
        return {(scope, job_id): job for scope, each in scopes.items() for job_id, job in each.schedules.items()}


class Agent(Routable, PickledByName, Generic[S]):
    """A kind of agent: an actor with typed state, whose signals run actions. `Instance.agent` starts one of them.

    Args:
        name: The name under which its agents are stored and found.
        state: A pydantic model class. With none, the state is a dict.
        routes: A mapping from signal patterns to actions. `on` adds more.
        schedules: `Cron` and `Every` jobs, which run for each agent of this kind.
        strategy: What decides the meaning of a signal: a `Strategy` or a workflow. By default the routes run.
        on_error: What follows when the turn of a `tell` fails: "log", "restart", "stop", or a function of `(error)`
            or `(error, signal)` that may return "restart" or "stop".
        dedupe: How many of the latest signals to remember, by source and id, so that a repeat runs nothing.
        version: The version of the state's shape, which is stored with it.
        migrate: A function of `(version, data)` that brings an older stored state up to date.
        autostart: True starts the agent with the id "default" in each instance that lists it in `agents`, so that its
            jobs tick unasked.

    Raises:
        ConfigurationError: An argument is not valid, or a workflow strategy is combined with a state or routes.
    """

    _spec: AgentSpec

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
        autostart: bool = False,
    ) -> None:
        spec = self._spec = AgentSpec(routes, schedules)
        if strategy is not None and (isinstance(strategy, type) or not isinstance(strategy, Strategy)):
            raise checks.bad_option("strategy", "an object with advance(state, signal) and snapshot(state)", strategy)
        self.name = spec.name = checks.path_segment("an agent's name", name)
        self.strategy: Strategy = Direct() if strategy is None else strategy
        spec.kind = WORKFLOW_DRIVEN if isinstance(strategy, WorkflowTarget) else ROUTED
        if spec.kind == WORKFLOW_DRIVEN and (state is not None or routes):
            raise ConfigurationError(f"agent {name!r} has a workflow as its strategy, so it takes no state or routes")
        spec.schema = StateSchema(name, state)  # type: ignore[arg-type]
        spec.on_error = (
            checks.one_or_two("on_error", "error", "signal", on_error)
            if callable(on_error)
            else checks.one_of("on_error", on_error, _REACTIONS)
        )
        spec.dedupe = checks.whole_number("dedupe", dedupe)
        self.version = checks.whole_number("version", version)
        spec.migrate = None if migrate is None else checks.function("migrate", migrate)
        spec.autostart = checks.flag("autostart", autostart)
        spec.agent, spec.plugins = self, {}
        self._module = spec.module = defining_module()
        DEFINED[name] = self

    def include(self, plugin: Plugin) -> Self:
        """Add the routes and jobs that a plugin has now.

        Args:
            plugin: The plugin.

        Returns:
            This agent, so that calls can be chained.

        Raises:
            ConfigurationError: The agent already includes a plugin of that name.
        """
        if not isinstance(plugin, Plugin):
            raise checks.bad_option("what an agent includes", "a Plugin", plugin)
        if plugin.name in self._spec.plugins:
            raise ConfigurationError(f"agent {self.name!r} already includes a plugin named {plugin.name!r}")
        self._spec.plugins[plugin.name] = plugin._spec
        self._spec.add(plugin._spec.routes.entries)
        return self

    def cmd(self, state: Any, action: Target | Iterable[Target], params: Params = None) -> tuple[S, list[Any]]:
        """Take one turn with no mailbox, for a unit test.

        Args:
            state: The state before the turn, or None for the default.
            action: An action, or a list of actions to run in order.
            params: The params of each action.

        Returns:
            The new state, and the directives, none of which has been carried out.

        Raises:
            TutelaError: The error that would have failed the turn.
        """
        targets = [as_target(each) for each in (action if isinstance(action, Iterable) else [action])]
        call = current_runtime().service(Engine).new_call(self.name)
        decision = Decision(call, self._spec, None, self._spec.schema.first(state), None)

        def run_all() -> Effects[None]:
            for target in targets:
                direct = not isinstance(action, Iterable)
                yield from decision.run(target, as_mapping("params", params), {}, direct=direct)

        call.finish_here(run_all())
        return decision.state, decision.directives

    def __repr__(self) -> str:
        return f"Agent({self.name!r})"
