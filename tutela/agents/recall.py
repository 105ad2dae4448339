"""A background task as stored data. Its action is kept by name, and looked for among those that the agent can see."""

from __future__ import annotations

import contextlib
import sys
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from tutela.core.errors import ConfigurationError
from tutela.core.storable import plain
from tutela.exec import action as actions
from tutela.exec.action import Action
from tutela.exec.options import read_options, write_options
from tutela.exec.targets import Chain, Instruction, Runnable, as_target

if TYPE_CHECKING:
    from tutela.agents.agent import Agent


def write_target(agent: Agent[Any], target: Runnable) -> dict[str, Any]:
    if isinstance(target, Action):
        if _find(agent, target.name)._spec.function is not target._spec.function:
            raise _unstorable(target, "another action has the same name; give it one of its own with @action(name=)")
        return {"action": target.name}
    if isinstance(target, Chain):
        if target.interrupt_check is not None:
            raise _unstorable(target, "its interrupt_check is code")
        return {"steps": [write_target(agent, step) for step in target.steps]}
    if not isinstance(target, Instruction):
        raise _unstorable(target, "it is a workflow; start that as a run, which is stored by itself")
    if "retry_if" in target.options:
        raise _unstorable(target, "its retry_if is code; put that on the action's definition")
    own = {"params": plain(target.params), "context": plain(target.context), "options": write_options(target.options)}
    return {"target": write_target(agent, target.action), **own}


def read_target(agent: Agent[Any], data: dict[str, Any]) -> Runnable:
    if "action" in data:
        return _find(agent, data["action"])
    if "steps" in data:
        return Chain([read_target(agent, step) for step in data["steps"]])
    options = read_options(data["options"])
    return Instruction(read_target(agent, data["target"]), data["params"], data["context"], **options)


def _find(agent: Agent[Any], name: str) -> Action[..., Any]:
    for scope in _scopes(agent):
        found = scope.get(name)
        if isinstance(found, Action | types.FunctionType) and (action := as_target(found)).name == name:
            assert isinstance(action, Action)
            return action
    if (defined := actions.DEFINED.get(name)) is None:
        raise ConfigurationError(
            f"agent {agent.name!r} can find no action named {name!r}, so a task of it cannot be stored or resumed; "
            "define it with @action, at the top of a module that the program imports"
        )
    return defined


def _scopes(agent: Agent[Any]) -> Iterator[dict[str, Any]]:
    for _, route in agent._routes.entries:
        if isinstance(route.target, Action):
            function = route.target._spec.function
            yield {route.target.name: route.target}
            if isinstance(function, types.FunctionType):
                with contextlib.suppress(ValueError):  # a variable that has no value yet
                    cells = (cell.cell_contents for cell in function.__closure__ or ())
                    yield dict(zip(function.__code__.co_freevars, cells, strict=True))
                yield function.__globals__
    yield getattr(sys.modules.get(agent._module), "__dict__", {})


def _unstorable(target: Runnable, reason: str) -> ConfigurationError:
    return ConfigurationError(f"task {target.name!r} cannot be stored: {reason}")
