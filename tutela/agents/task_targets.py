"""What a `RunTask` runs, as stored data.

An action is stored by name. A program does not list the actions of its tasks, so a name is looked up among the actions
that the agent's code can see. A task is refused when it is stored, unless that lookup finds its very action.

A workflow is stored by name too. Its run takes the task's name as its id, so a later launch finds the same run.
"""

from __future__ import annotations

import contextlib
import sys
import types
from collections.abc import Iterator
from typing import Any, cast

from tutela.agents.agent import AgentSpec
from tutela.core.errors import ConfigurationError
from tutela.core.storable import plain
from tutela.exec import action as actions
from tutela.exec.action import Action
from tutela.exec.engine import Engine
from tutela.exec.options import check_storable, read_options, write_options
from tutela.exec.targets import Chain, Instruction, Runnable, WorkflowTarget, as_target


def write_target(spec: AgentSpec, target: Runnable) -> dict[str, Any]:
    """Return a target as plain data. Raises ConfigurationError if `read_target` could not bring it back."""
    if isinstance(target, Action):
        if _find_action(spec, target.name)._spec.function is not target._spec.function:
            raise _unstorable(target, "another action has the same name; give it one of its own with @action(name=)")
        return {"action": target.name}
    if isinstance(target, Chain):
        if target.interrupt_check is not None:
            raise _unstorable(target, "its interrupt_check is code")
        return {"steps": [write_target(spec, step) for step in target.steps]}
    if not isinstance(target, Instruction):
        return {"workflow": target.name}
    check_storable(target.options, f"task {target.name!r}")
    own = {"params": plain(target.params), "context": plain(target.context), "options": write_options(target.options)}
    return {"target": write_target(spec, target.action), **own}


def stored_name(data: dict[str, Any]) -> str:
    """Return the name of the target that `write_target` wrote, which needs no code."""
    if "target" in data:
        return stored_name(data["target"])
    return Chain.name if "steps" in data else str(data.get("workflow") or data["action"])


def read_target(engine: Engine, spec: AgentSpec, data: dict[str, Any]) -> Runnable:
    """Return the target that `write_target` wrote. Raises ConfigurationError if an action or a workflow is gone."""
    if "action" in data:
        return _find_action(spec, data["action"])
    if "workflow" in data:
        return _find_workflow(engine, spec, data["workflow"])
    if "steps" in data:
        return Chain([read_target(engine, spec, step) for step in data["steps"]])
    options = read_options(data["options"])
    target, params = read_target(engine, spec, data["target"]), data["params"]
    if isinstance(target, Action):
        params = target._spec.signature.restored_params(params)
    return Instruction(target, params, data["context"], **options)


def _find_action(spec: AgentSpec, name: str) -> Action[..., Any]:
    for namespace in _namespaces(spec):
        found = namespace.get(name)
        if isinstance(found, Action | types.FunctionType) and (action := as_target(found)).name == name:
            assert isinstance(action, Action)
            return action
    if (defined := actions.DEFINED.get(name)) is None:
        raise ConfigurationError(
            f"agent {spec.name!r} can find no action named {name!r}, so a task of it cannot be stored or resumed; "
            "define it with @action, at the top of a module that the program imports"
        )
    return defined


def _find_workflow(engine: Engine, spec: AgentSpec, name: str) -> WorkflowTarget:
    if (known := engine.workflows().find_workflow(name)) is not None:
        return known
    for namespace in _namespaces(spec):
        for value in list(namespace.values()):
            if issubclass(type(value), WorkflowTarget) and value.name == name:
                return cast("WorkflowTarget", value)
    raise ConfigurationError(
        f"agent {spec.name!r} can find no workflow named {name!r}, so a task of it cannot be resumed; "
        "pass it in Instance(agents=[...])"
    )


def _namespaces(spec: AgentSpec) -> Iterator[dict[str, Any]]:
    """Yield what the agent's code can see: each route's action, closure and globals, and then the agent's module."""
    for _, route in spec.routes.entries:
        if isinstance(route.target, Action):
            function = route.target._spec.function
            yield {route.target.name: route.target}
            if isinstance(function, types.FunctionType):
                with contextlib.suppress(ValueError):  # A variable of the closure has no value yet.
                    cells = (cell.cell_contents for cell in function.__closure__ or ())
                    yield dict(zip(function.__code__.co_freevars, cells, strict=True))
                yield function.__globals__
    yield getattr(sys.modules.get(spec.module), "__dict__", {})


def _unstorable(target: Runnable, reason: str) -> ConfigurationError:
    return ConfigurationError(f"task {target.name!r} cannot be stored: {reason}")
