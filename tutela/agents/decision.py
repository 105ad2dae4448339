"""The first half of an agent's turn: running a signal's actions to get the next state and the directives.

A decision changes nothing of the agent. The caller commits what comes out of it, or drops it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from tutela.agents.routes import Route
from tutela.agents.state import StateSchema
from tutela.agents.state_directives import DeletePath, ReplaceState, SetState
from tutela.agents.strategy import Direct, RunRoutes, Strategy
from tutela.core.errors import InvalidOutputError, NoRouteError
from tutela.core.patterns import PatternTable
from tutela.core.signal import Signal
from tutela.core.text import brief, listing, shorten
from tutela.core.values import detached, is_model
from tutela.exec.action import Action
from tutela.exec.call import Call, Effects
from tutela.exec.context import NOTHING, make_inputs
from tutela.exec.failures import guarded
from tutela.exec.options import Options
from tutela.exec.pipeline import perform
from tutela.exec.result import Directive, Result
from tutela.exec.targets import Instruction, Runnable, as_mapping


class Rules(Protocol):
    """The parts of an agent's definition that a decision reads."""

    name: str
    routes: PatternTable[Route]
    schema: StateSchema


class Decision:
    """Gathers the next `state`, and the `directives` that are left for the agent to carry out."""

    __slots__ = ("state", "directives", "ambient", "key", "_call", "_rules", "_agent_id", "_signal")

    def __init__(self, call: Call, rules: Rules, agent_id: str | None, state: Any, signal: Signal | None) -> None:
        self.state = state
        self.directives: list[Directive] = []
        self.ambient = NOTHING
        self.key: str | None = None
        """The idempotency key of a delegated step, whose actions must get the same keys after a recovery."""
        self._call = call
        self._rules = rules
        self._agent_id = agent_id
        self._signal = signal

    def decide(self, strategy: Strategy, signal: Signal) -> Effects[None]:
        """Handle a signal as the strategy says."""
        if type(strategy) is Direct:  # Its answer is known, and asking it would cost a copy of the state.
            return self._run_routes(signal)
        return self._follow_strategy(strategy.advance, signal)

    def start(self, strategy: Any) -> Effects[None]:
        """Follow the `start` of a strategy that has one."""
        return self._follow_strategy(strategy.start)

    def run(self, target: Runnable, params: dict[str, Any], options: Options, *, direct: bool = False) -> Effects[None]:
        """Run one action, merge its result into the state, and take its directives."""
        self.key = key = self.key and f"{self.key}+"
        inputs = make_inputs((NOTHING, self.state, self._signal, self._agent_id, self.ambient, key, 0))
        call = self._call
        output = yield from perform(call, target, params, inputs, options, call.scope.deadline, direct=direct)
        call.log = None  # Only the first action of a delegated step counts its attempts as the step's.
        if type(output) is Result:
            self.state = self._rules.schema.merged(self.state, output.value)
            yield from self._apply(output.directives)
        elif isinstance(output, Directive):
            raise InvalidOutputError(
                f"action {target.name!r} returned a bare directive; write Result(None, {type(output).__name__}(...))"
            )
        else:
            self.state = self._rules.schema.merged(self.state, output)

    def _follow_strategy(self, method: Callable[..., Any], *arguments: object) -> Effects[None]:
        name = f"the strategy of agent {self._rules.name!r}"
        answer = guarded(name, method, detached(self.state), *arguments)
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Iterable)):
            raise InvalidOutputError(f"{name} must return (state, directives), got {brief(answer)}")
        self.state = self._rules.schema.replaced(answer[0])
        yield from self._apply(answer[1])

    def _run_routes(self, signal: Signal) -> Effects[None]:
        routes, data = self._rules.routes.find(signal.type), signal.data
        if len(routes) == 1 and (route := routes[0]).when is None and type(data) is dict:
            return self.run(route.target, data, route.options)  # This usual case saves one generator.
        return self._run_each(routes, signal)

    def _run_each(self, matching: Iterable[Route], signal: Signal) -> Effects[None]:
        routes = [route for route in matching if _accepts(route, signal)]
        if not routes:
            raise no_route(self._rules, signal.type)
        params = _params_of(signal)
        for route in routes:
            yield from self.run(route.target, params, route.options)

    def _apply(self, directives: Iterable[object]) -> Effects[None]:
        schema = self._rules.schema
        for directive in directives:
            match directive:
                case SetState():
                    self.state = schema.merged(self.state, directive.mapping)
                case ReplaceState():
                    self.state = schema.replaced(directive.state)
                case DeletePath():
                    self.state = schema.without(self.state, directive.keys)
                case Instruction():
                    yield from self.run(directive, {}, {})
                case RunRoutes():
                    yield from self._run_routes(directive.signal)
                case Directive():
                    self.directives.append(directive)
                case _:
                    raise InvalidOutputError(f"agent {self._rules.name!r} expected a directive, got {brief(directive)}")


def no_route(rules: Rules, signal_type: str) -> NoRouteError:
    """Return the error for a signal that no route takes."""
    patterns = list(dict.fromkeys(pattern.text for pattern, _ in rules.routes.entries))
    narrowed = " whose `when` accepts it" if rules.routes.find(signal_type) else ""
    return NoRouteError(
        f"agent {rules.name!r} has no route for signal {shorten(signal_type)!r}{narrowed}; "
        f"its routes: {listing(patterns)}",
        {"agent": rules.name, "signal": shorten(signal_type), "routes": patterns},
    )


def begins_with_an_action(rules: Rules, strategy: Strategy, signal_type: str) -> bool:
    """Return True if a turn for this type of signal surely begins with one action, before any other user code."""
    route = next(iter(rules.routes.find(signal_type)), None)
    if type(strategy) is not Direct or route is None or route.when is not None:
        return False
    return isinstance(route.target.action if isinstance(route.target, Instruction) else route.target, Action)


def understands(rules: Rules, strategy: Strategy, signal: Signal) -> bool:
    """Return True if a route takes a signal, or a strategy may. Raises InvalidInputError if its data does not fit."""
    routes = [route for route in rules.routes.find(signal.type) if _accepts(route, signal)]
    for route in routes:
        if isinstance(route.target, Action):
            route.target._spec.signature.bind(_params_of(signal), strict=False)
    return bool(routes) or type(strategy) is not Direct


def _params_of(signal: Signal) -> dict[str, Any]:
    data = signal.data
    return as_mapping("data", data) if type(data) is dict or isinstance(data, Mapping) or is_model(data) else {}


def _accepts(route: Route, signal: Signal) -> bool:
    return route.when is None or bool(guarded(f"the `when` of action {route.target.name!r}", route.when, signal))
