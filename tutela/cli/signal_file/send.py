"""Hands a file's signals to agents, and keeps the score.

The main thread sends. Agents' threads append each turn's end to `_replies`, and whichever holds `_scoring` counts them.
None waits for that lock: busy threads that queue for one hand the interpreter back and forth at each signal.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from tutela.actors.future import Future
from tutela.agents.agent import Agent
from tutela.agents.ref import AgentRef
from tutela.cli.interrupts import POLL
from tutela.cli.signal_file.failures import Failure, Failures
from tutela.cli.signal_file.parse import Entry
from tutela.core.checks import identifier
from tutela.core.errors import ConfigurationError, InvalidInputError, NoRouteError, TutelaError
from tutela.core.signal import Signal
from tutela.core.text import listing, shorten, suggestion
from tutela.exec.failures import as_error
from tutela.inspection.definitions import has_route, route_patterns
from tutela.inspection.outcomes import FailedTurn, Outcomes
from tutela.instance import Instance

MAX_IN_FLIGHT = 5000
MAX_CHARACTERS_IN_FLIGHT = 32 * 2**20


@dataclasses.dataclass(slots=True)
class _Flight:
    """One signal on its way to every agent that routes it."""

    entry: Entry
    type: str
    receivers: int
    answers: int = 0
    failures: tuple[Failure, ...] = ()


class Delivery:
    def __init__(
        self, instance: Instance, agents: Sequence[Agent[Any]], failures: Failures, check: Callable[[], object]
    ) -> None:
        """`check` is called while waiting, and may raise to end the wait."""
        self.handled = 0
        self.failures = failures
        self._instance = instance
        self._agents = agents
        self._check = check
        self._sent = self._landed = self._characters_sent = self._characters_landed = 0
        self._replies: deque[tuple[_Flight, tuple[str, str], Future[Any]]] = deque()
        self._scoring = threading.Lock()
        self._changed = threading.Event()
        self._refs: dict[tuple[str, str], AgentRef[Any]] = {}
        self._outcomes = Outcomes(instance, self._note_failed_turn)

    @property
    def in_flight(self) -> int:
        return self._sent - self._landed

    def send(self, entry: Entry) -> None:
        """Returns once there is room for another."""
        self._check()
        signal = entry.content
        if not isinstance(signal, Signal):
            self.failures.add(Failure(entry.line, None, None, None, signal.to_dict()))
            return
        try:
            agents, agent_id = self._receivers(signal.type), _agent_id(signal)
        except TutelaError as error:
            self.failures.add(Failure(entry.line, None, None, None, error.to_dict()))
            return
        flight = _Flight(entry, signal.type, len(agents))
        self._sent += 1
        self._characters_sent += entry.size
        for agent in agents:
            key = agent.name, agent_id
            try:
                reply = self._ref(key).ask(signal, block=False)
            except TutelaError as error:
                reply = Future()
                reply.try_set(None, error)
            reply.add_done_callback(functools.partial(self._note_reply, flight, key))
        if self.in_flight >= MAX_IN_FLIGHT or self._has_too_much_text():
            # Waiting for a good deal of room saves a hand-over between threads for each signal.
            self._wait_for(self._has_room)

    def finish(self) -> None:
        """Wait for every reply, then for the turns and tasks that those turns began."""
        self._wait_for(lambda: not self.in_flight)
        while not self._outcomes.wait_for_work(POLL):
            self._check()

    def close(self, timeout: float) -> None:
        self._outcomes.prepare_for_close(self._refs)
        self._instance.close(timeout)

    def states(self) -> dict[tuple[str, str], Any]:
        """After `close`: each agent's last state, in order of name and id. None where it cannot be read."""
        return self._outcomes.final_states()

    def _receivers(self, signal_type: str) -> list[Agent[Any]]:
        if agents := [agent for agent in self._agents if has_route(agent, signal_type)]:
            return agents
        routes = list(dict.fromkeys(pattern for agent in self._agents for pattern in route_patterns(agent)))
        hint = suggestion(signal_type, routes) or f"; the routes are {listing(routes)}"
        shown = shorten(signal_type)
        raise NoRouteError(f"no agent has a route for signal {shown!r}{hint}", {"signal": shown, "routes": routes})

    def _ref(self, key: tuple[str, str]) -> AgentRef[Any]:
        """One that has stopped is not started afresh, or the outcome would depend on how far the reader had got."""
        if (ref := self._refs.get(key)) is None:
            ref = self._refs[key] = self._instance.agent(*key)
        return ref

    def _has_room(self) -> bool:
        return self.in_flight <= MAX_IN_FLIGHT * 0.9 and not self._has_too_much_text()

    def _has_too_much_text(self) -> bool:
        return self._characters_sent - self._characters_landed > MAX_CHARACTERS_IN_FLIGHT

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check()
            self._changed.wait(POLL)
            self._changed.clear()

    def _note_reply(self, flight: _Flight, key: tuple[str, str], reply: Future[Any]) -> None:
        self._replies.append((flight, key, reply))
        while self._replies and self._scoring.acquire(blocking=False):
            try:
                while self._replies:
                    self._score(*self._replies.popleft())
            finally:
                self._scoring.release()

    def _score(self, flight: _Flight, key: tuple[str, str], reply: Future[Any]) -> None:
        if (error := reply.error) is not None:
            failure = Failure(flight.entry.line, *key, flight.type, as_error("a turn", error).to_dict())
            self.failures.withdraw(failure)
            flight.failures += (failure,)
        flight.answers += 1
        if flight.answers == flight.receivers:
            self._land(flight)

    def _land(self, flight: _Flight) -> None:
        # An agent whose `when` turned the signal down does not route it, which matters only if none does.
        failures = [failure for failure in flight.failures if not _is_refusal(failure)]
        if not failures and len(flight.failures) == flight.receivers:
            failures = list(flight.failures)
        for failure in failures:
            self.failures.add(failure)
        self.handled += not failures
        self._landed += 1
        self._characters_landed += flight.entry.size
        if not self._changed.is_set() and self._has_room():
            self._changed.set()

    def _note_failed_turn(self, turn: FailedTurn) -> None:
        """Record a failure with no line, since the sender is unknown. If it was the file, `_score` withdraws this."""
        self.failures.add(Failure(None, *turn))


def _agent_id(signal: Signal) -> str:
    try:
        return identifier("a signal's 'subject', which is an agent's id,", signal.subject or "default")
    except ConfigurationError as error:
        raise InvalidInputError(error.message) from None


def _is_refusal(failure: Failure) -> bool:
    return bool(failure.error["type"] == "NoRouteError" and failure.error["details"].get("agent") == failure.agent)
