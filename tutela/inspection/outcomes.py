"""Follows an instance until it closes, to report its failed turns and each agent's final state.

The bus calls the listeners on agents' threads. One other thread calls the public methods.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tutela.agents.ref import AgentRef
from tutela.core.errors import TutelaError
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal
from tutela.inspection.internals.definitions import runs_a_workflow
from tutela.inspection.internals.entities import NOT_LOADED, RUNS, Entities, state_in_memory
from tutela.inspection.internals.instance import InstanceProbe
from tutela.instance import Instance
from tutela.storage.batch import Key


class FailedTurn(NamedTuple):
    """A turn that raised: the agent's name and id, the signal's type, and the error as data."""

    agent: str
    id: str
    signal: str
    error: dict[str, Any]


class Outcomes:
    """Collects what an instance's agents did, including agents that other agents started or that have stopped."""

    def __init__(self, instance: Instance, on_failed_turn: Callable[[FailedTurn], object]) -> None:
        self._instance = instance
        self._probe = InstanceProbe(instance)
        self._entities = Entities(instance)
        self._on_failed_turn = on_failed_turn
        self._refs: dict[Key, AgentRef[Any]] = {}
        self._fetched: dict[Key, Any] = {}
        """The states that can be read only while the instance is open."""
        # These are attached to the bus directly, so they run before the turn's reply is settled. A subscriber would
        # hear later, and may drop events.
        self._probe.bus.attach(Pattern("tutela.agent.failed"), self._note_failed_turn)
        self._probe.bus.attach(Pattern("tutela.actor.stopped"), self._note_stop)

    def wait_for_work(self, timeout: float) -> bool:
        """Block until no turn or task is left, including those that they start. Return False on timeout."""
        return self._probe.wait_for_work(timeout)

    def prepare_for_close(self, addressed: Mapping[Key, AgentRef[Any]]) -> None:
        """Note every agent, and fetch the states that will not be in memory once the instance has closed.

        `addressed` holds the agents that the caller sent signals to, which are reported even if they never started.
        """
        self._refs.update({(ref.agent.name, ref.id): ref for ref in self._instance.agents()})
        for key, ref in addressed.items():
            self._refs.setdefault(key, ref)
        for key, ref in self._refs.copy().items():
            if not _holds_its_state(ref):
                # An unreadable record has already failed its signals or been logged.
                with contextlib.suppress(TutelaError):
                    self._fetched[key] = ref.state()

    def final_states(self) -> dict[Key, Any]:
        """Return each agent's last state, or None if it cannot be read, by name and id. Call it after the close."""
        refs = sorted(self._refs.copy().items())
        return {key: state_in_memory(ref) if _holds_its_state(ref) else self._fetched.get(key) for key, ref in refs}

    def _note_failed_turn(self, event: Signal) -> None:
        self._on_failed_turn(FailedTurn(*(event.data[name] for name in FailedTurn._fields)))

    def _note_stop(self, event: Signal) -> None:
        """Keep a stopping agent's ref, and with it the state, which would otherwise be freed."""
        group, _, name = event.data["actor"].partition("/")
        agent, _, agent_id = name.partition("/")
        if group == "agents" and agent != RUNS and (ref := self._entities.in_memory((agent, agent_id))) is not None:
            self._refs[agent, agent_id] = ref


def _holds_its_state(ref: AgentRef[Any]) -> bool:
    """Return False for a hibernated agent, whose state is stored, and for a workflow's, whose state is computed."""
    return state_in_memory(ref) is not NOT_LOADED and not runs_a_workflow(ref.agent)
