"""What one signal does to a state. It changes nothing itself: the caller commits what comes out, or drops it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from tutela.agents.directives import DeletePath, ReplaceState, SetState
from tutela.agents.routes import Route
from tutela.agents.strategy import Direct, RunRoutes
from tutela.core.errors import InvalidOutputError, NoRouteError
from tutela.core.signal import Signal
from tutela.core.text import brief, listing, shorten
from tutela.core.values import detached, is_model
from tutela.exec.call import Call, Effects
from tutela.exec.context import NOTHING, make_inputs
from tutela.exec.failures import guarded
from tutela.exec.options import Options
from tutela.exec.pipeline import perform
from tutela.exec.result import Directive, Result
from tutela.exec.targets import Instruction, Runnable, as_mapping

if TYPE_CHECKING:
    from tutela.agents.agent import Agent


class Turn:
    """Gathers the new `state`, and the `directives` that are left to carry out."""

    __slots__ = ("state", "directives", "_call", "_agent", "_agent_id", "_signal", "ambient", "key")

    def __init__(self, call: Call, agent: Agent[Any], agent_id: str | None, state: Any, signal: Signal | None) -> None:
        self.state = state
        self.directives: list[Directive] = []
        self.ambient = NOTHING
        self.key: str | None = None
        """Set for a workflow's step, whose actions need the same idempotency keys after a recovery."""
        self._call = call
        self._agent = agent
        self._agent_id = agent_id
        self._signal = signal

    def take(self, signal: Signal) -> Effects[Any]:
        if type(self._agent.strategy) is Direct:  # its answer is known, and asking would cost a copy of the state
            return self._run_routes(signal)
        return self._follow_strategy(signal)

    def run(self, target: Runnable, params: dict[str, Any], options: Options, *, direct: bool = False) -> Effects[Any]:
        self.key = key = self.key and f"{self.key}+"
        inputs = make_inputs((NOTHING, self.state, self._signal, self._agent_id, self.ambient, key, 0))
        call = self._call
        output = yield from perform(call, target, params, inputs, options, call.scope.deadline, direct=direct)
        if type(output) is Result:
            self.state = self._agent._shape.merged(self.state, output.value)
            yield from self._apply(output.directives)
        elif isinstance(output, Directive):
            raise InvalidOutputError(
                f"action {target.name!r} returned a bare directive; write Result(None, {type(output).__name__}(...))"
            )
        else:
            self.state = self._agent._shape.merged(self.state, output)

    def _follow_strategy(self, signal: Signal) -> Effects[Any]:
        name = f"the strategy of agent {self._agent.name!r}"
        answer = guarded(name, self._agent.strategy.advance, detached(self.state), signal)
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Iterable)):
            raise InvalidOutputError(f"{name} must return (state, directives), got {brief(answer)}")
        self.state = self._agent._shape.replaced(answer[0])
        yield from self._apply(answer[1])

    def _run_routes(self, signal: Signal) -> Effects[Any]:
        routes, data = self._agent._routes.find(signal.type), signal.data
        if len(routes) == 1 and (route := routes[0]).when is None and type(data) is dict:
            return self.run(route.target, data, route.options)  # the usual case, with one generator fewer
        return self._run_each(routes, signal)

    def _run_each(self, matching: Iterable[Route], signal: Signal) -> Effects[Any]:
        routes = [route for route in matching if route.when is None or _wants(route, signal)]
        if not routes:
            raise no_route(self._agent, signal.type)
        data = signal.data
        params = as_mapping("data", data) if type(data) is dict or isinstance(data, Mapping) or is_model(data) else {}
        for route in routes:
            yield from self.run(route.target, params, route.options)

    def _apply(self, directives: Iterable[object]) -> Effects[Any]:
        shape = self._agent._shape
        for directive in directives:
            match directive:
                case SetState():
                    self.state = shape.merged(self.state, directive.mapping)
                case ReplaceState():
                    self.state = shape.replaced(directive.state)
                case DeletePath():
                    self.state = shape.without(self.state, directive.keys)
                case Instruction():
                    yield from self.run(directive, {}, {})
                case RunRoutes():
                    yield from self._run_routes(directive.signal)
                case Directive():
                    self.directives.append(directive)
                case _:
                    raise InvalidOutputError(f"agent {self._agent.name!r} expected a directive, got {brief(directive)}")


def no_route(agent: Agent[Any], signal_type: str) -> NoRouteError:
    patterns = list(dict.fromkeys(pattern.text for pattern, _ in agent._routes.entries))
    narrowed = " whose `when` accepts it" if agent._routes.find(signal_type) else ""
    return NoRouteError(
        f"agent {agent.name!r} has no route for signal {shorten(signal_type)!r}{narrowed}; "
        f"its routes: {listing(patterns)}",
        {"agent": agent.name, "signal": shorten(signal_type), "routes": patterns},
    )


def _wants(route: Route, signal: Signal) -> bool:
    assert route.when is not None
    return bool(guarded(f"the `when` of action {route.target.name!r}", route.when, signal))
