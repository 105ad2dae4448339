"""Sends a file's signals to agents, and counts the outcomes.

The main thread sends. Agents' threads append each reply to `_replies`, and whichever thread holds `_counting` counts
them. No thread waits for that lock, because busy threads that queue for a lock trade the GIL at every signal.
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
from tutela.cli.interrupts import POLL_INTERVAL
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
class _PendingSignal:
    """A signal that has been sent to every agent that routes it, and that some have yet to answer."""

    entry: Entry
    type: str
    receivers: int
    answers: int = 0
    failures: tuple[Failure, ...] = ()


class Delivery:
    """Sends signals with a bounded number in flight, and records which were handled and which failed."""

    def __init__(
        self, instance: Instance, agents: Sequence[Agent[Any]], failures: Failures, check: Callable[[], object]
    ) -> None:
        """`check` is called while waiting, and may raise to end the wait."""
        self.handled = 0
        self.failures = failures
        self._instance = instance
        self._agents = agents
        self._check = check
        self._sent = self._finished = self._characters_sent = self._characters_finished = 0
        self._replies: deque[tuple[_PendingSignal, tuple[str, str], Future[Any]]] = deque()
        self._counting = threading.Lock()
        self._changed = threading.Event()
        self._refs: dict[tuple[str, str], AgentRef[Any]] = {}
        self._outcomes = Outcomes(instance, self._note_failed_turn)

    @property
    def in_flight(self) -> int:
        return self._sent - self._finished

    def send(self, entry: Entry) -> None:
        """Send one record, or count it as failed. Block until there is room for another."""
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
        pending = _PendingSignal(entry, signal.type, len(agents))
        self._sent += 1
        self._characters_sent += entry.size
        for agent in agents:
            key = agent.name, agent_id
            try:
                reply = self._ref(key).ask(signal, block=False)
            except TutelaError as error:
                reply = Future()
                reply.try_set(None, error)
            reply.add_done_callback(functools.partial(self._note_reply, pending, key))
        if self.in_flight >= MAX_IN_FLIGHT or self._has_too_much_text():
            # Wait until there is room for many signals, which saves a thread switch for each one.
            self._wait_for(self._has_room)

    def finish(self) -> None:
        """Wait for every reply, then for the turns and tasks that those turns began."""
        self._wait_for(lambda: not self.in_flight)
        while not self._outcomes.wait_for_work(POLL_INTERVAL):
            self._check()

    def close(self, timeout: float) -> None:
        """Close the instance, keeping what `states` needs."""
        self._outcomes.prepare_for_close(self._refs)
        self._instance.close(timeout)

    def states(self) -> dict[tuple[str, str], Any]:
        """Return each agent's last state, or None if it cannot be read, by name and id. Call it after `close`."""
        return self._outcomes.final_states()

    def _receivers(self, signal_type: str) -> list[Agent[Any]]:
        if agents := [agent for agent in self._agents if has_route(agent, signal_type)]:
            return agents
        routes = list(dict.fromkeys(pattern for agent in self._agents for pattern in route_patterns(agent)))
        hint = suggestion(signal_type, routes) or f"; the routes are {listing(routes)}"
        shown = shorten(signal_type)
        raise NoRouteError(f"no agent has a route for signal {shown!r}{hint}", {"signal": shown, "routes": routes})

    def _ref(self, key: tuple[str, str]) -> AgentRef[Any]:
        """Return an agent's ref, starting the agent only the first time.

        If a stopped agent were started again, the outcome would depend on how far the reader had got.
        """
        if (ref := self._refs.get(key)) is None:
            ref = self._refs[key] = self._instance.agent(*key)
        return ref

    def _has_room(self) -> bool:
        return self.in_flight <= MAX_IN_FLIGHT * 0.9 and not self._has_too_much_text()

    def _has_too_much_text(self) -> bool:
        return self._characters_sent - self._characters_finished > MAX_CHARACTERS_IN_FLIGHT

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check()
            self._changed.wait(POLL_INTERVAL)
            self._changed.clear()

    def _note_reply(self, pending: _PendingSignal, key: tuple[str, str], reply: Future[Any]) -> None:
        self._replies.append((pending, key, reply))
        while self._replies and self._counting.acquire(blocking=False):
            try:
                while self._replies:
                    self._count_reply(*self._replies.popleft())
            finally:
                self._counting.release()

    def _count_reply(self, pending: _PendingSignal, key: tuple[str, str], reply: Future[Any]) -> None:
        if (error := reply.error) is not None:
            failure = Failure(pending.entry.line, *key, pending.type, as_error("a turn", error).to_dict())
            self.failures.withdraw(failure)
            pending.failures += (failure,)
        pending.answers += 1
        if pending.answers == pending.receivers:
            self._finish_signal(pending)

    def _finish_signal(self, pending: _PendingSignal) -> None:
        # An agent whose `when` turned the signal down does not route it, which matters only if none does.
        failures = [failure for failure in pending.failures if not _is_refusal(failure)]
        if not failures and len(pending.failures) == pending.receivers:
            failures = list(pending.failures)
        for failure in failures:
            self.failures.add(failure)
        if not failures:
            self.handled += 1
        self._finished += 1
        self._characters_finished += pending.entry.size
        if not self._changed.is_set() and self._has_room():
            self._changed.set()

    def _note_failed_turn(self, turn: FailedTurn) -> None:
        """Record a failure with no line. If the signal came from the file, `_count_reply` withdraws it."""
        self.failures.add(Failure(None, *turn))


def _agent_id(signal: Signal) -> str:
    try:
        return identifier("a signal's 'subject', which is an agent's id,", signal.subject or "default")
    except ConfigurationError as error:
        raise InvalidInputError(error.message) from None


def _is_refusal(failure: Failure) -> bool:
    """Return True if the agent itself had no route for the signal, as when its `when` turned it down."""
    return bool(failure.error["type"] == "NoRouteError" and failure.error["details"].get("agent") == failure.agent)
