"""The directives by which an action or a strategy asks its agent to act.

They are only data. Nothing happens until the turn has succeeded and been committed.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from tutela.agents.agent import Agent
from tutela.core.checks import bad_option, identifier
from tutela.core.signal import Signal, as_signal
from tutela.exec.result import Directive
from tutela.exec.targets import Instruction, Target, WorkflowTarget


@dataclasses.dataclass(init=False)
class Emit(Directive):
    """A directive that publishes a signal on the bus, or sends it to an agent or a run.

    Args:
        signal: The signal, or its type.
        to: None to publish. Otherwise "self", "parent", a child's tag, or `(agent, id)`, which is started if need be.
            With no such parent or child, the signal is a dead letter.

    Raises:
        ConfigurationError: An argument is not one of these.
    """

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
    """A directive that runs a task in the background, while the agent goes on with other signals.

    Args:
        instruction: What to run: an `Instruction`, or anything that one takes.
        reply: The type of the signal that always comes back, with `result` or `error` in its data.
        id: The `subject` of that signal, which says which task it answers. By default an id is made up.

    Raises:
        ConfigurationError: `instruction` cannot be run, or `id` is not a name.
    """

    instruction: Instruction
    reply: str
    id: str | None = None

    def __init__(self, instruction: Target, reply: str, *, id: str | None = None) -> None:
        self.instruction = instruction if isinstance(instruction, Instruction) else Instruction(instruction)
        self.reply = Signal(reply).type
        self.id = None if id is None else identifier("a task's id", id)


@dataclasses.dataclass
class SpawnAgent(Directive):
    """A directive that starts a supervised child agent, unless its tag already has one.

    The parent gets `tutela.child.started` and `tutela.child.exited`, if it routes them.

    Args:
        agent: The child's definition, or its name.
        tag: What the parent calls the child, in `Emit` and `StopChild`.
        state: The child's first state.

    Raises:
        ConfigurationError: `agent` is not an agent or a name, or the tag is "self" or "parent".
    """

    agent: Agent[Any] | str
    tag: str
    state: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_agent("what SpawnAgent starts", self.agent)
        if identifier("a child's tag", self.tag) in ("self", "parent"):
            raise bad_option("a child's tag", "other than 'self' and 'parent'", self.tag)


@dataclasses.dataclass
class StopChild(Directive):
    """A directive that stops a child agent and kills its task.

    Args:
        tag: The child's tag. An unknown one does nothing.
    """

    tag: str


@dataclasses.dataclass
class Stop(Directive):
    """A directive that ends this agent after the turn, with its tasks, timers and children."""


def _check_agent(option: str, agent: object) -> None:
    if not isinstance(agent, Agent | str | WorkflowTarget):
        raise bad_option(option, "an Agent or its name", agent)
