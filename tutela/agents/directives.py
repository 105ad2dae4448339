"""What an action or a strategy asks its agent to do. They are data: nothing happens until the turn has succeeded."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from tutela.core.checks import bad_option, identifier
from tutela.core.signal import Signal, as_signal
from tutela.core.values import is_model
from tutela.exec.result import Directive
from tutela.exec.targets import Instruction, Target, WorkflowTarget

if TYPE_CHECKING:
    from tutela.agents.agent import Agent


def _check_agent(option: str, agent: object) -> None:
    from tutela.agents.agent import Agent

    if not isinstance(agent, Agent | str | WorkflowTarget):
        raise bad_option(option, "an Agent or its name", agent)


def _check_state(option: str, state: object) -> None:
    if not isinstance(state, Mapping) and not is_model(state):
        raise bad_option(option, "a mapping or a model", state)


@dataclasses.dataclass
class SetState(Directive):
    """Deep-merge into the state."""

    mapping: Any

    def __post_init__(self) -> None:
        _check_state("what SetState sets", self.mapping)


@dataclasses.dataclass
class ReplaceState(Directive):
    state: Any

    def __post_init__(self) -> None:
        _check_state("the state of ReplaceState", self.state)


@dataclasses.dataclass(init=False)
class DeletePath(Directive):
    """Remove a key, if it is there. A model's field goes back to its default."""

    keys: tuple[Hashable, ...]

    def __init__(self, *keys: Hashable) -> None:
        if not keys or not all(isinstance(key, Hashable) for key in keys):
            raise bad_option("DeletePath's keys", "one or more keys, each an argument of its own", keys)
        self.keys = keys


@dataclasses.dataclass(init=False)
class Emit(Directive):
    """Publish on the bus, or send to "self", "parent", a child's tag, or `(agent, id)`."""

    signal: Signal
    to: str | tuple[Agent[Any] | WorkflowTarget | str, str] | None

    def __init__(
        self, signal: Signal | str, to: str | tuple[Agent[Any] | WorkflowTarget | str, str] | None = None
    ) -> None:
        if isinstance(to, tuple) and len(to) == 2:
            _check_agent("the agent that Emit sends to", to[0])
            identifier("an agent's id", to[1])
        elif to is not None and not isinstance(to, str):
            raise bad_option("Emit's `to`", "'self', 'parent', a child's tag or (agent, id)", to)
        self.signal, self.to = as_signal("what Emit sends", signal), to


@dataclasses.dataclass(init=False)
class RunTask(Directive):
    """Run a task in the background. A signal of type `reply` always comes back, with `result` or `error`."""

    instruction: Instruction
    reply: str

    def __init__(self, instruction: Target, reply: str) -> None:
        self.instruction = instruction if isinstance(instruction, Instruction) else Instruction(instruction)
        self.reply = Signal(reply).type


@dataclasses.dataclass
class SpawnAgent(Directive):
    """Start a supervised child agent, unless that tag already has one."""

    agent: Agent[Any] | str
    tag: str
    state: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_agent("what SpawnAgent starts", self.agent)
        if identifier("a child's tag", self.tag) in ("self", "parent"):
            raise bad_option("a child's tag", "other than 'self' and 'parent'", self.tag)


@dataclasses.dataclass
class StopChild(Directive):
    """Stop a child agent and kill its task. An unknown tag does nothing."""

    tag: str


@dataclasses.dataclass
class Stop(Directive):
    """End this agent after the turn."""
