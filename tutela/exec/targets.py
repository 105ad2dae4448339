"""The targets that `run` and `submit` accept, other than a bare action."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, Unpack

from tutela.core import checks
from tutela.core.errors import InvalidInputError
from tutela.core.text import brief
from tutela.core.values import fields_of, is_model
from tutela.exec import options as settings
from tutela.exec.action import Action, as_action
from tutela.exec.options import CallOptions
from tutela.exec.result import Directive

Params: TypeAlias = Any
"""A mapping, key-value pairs or a pydantic model."""


class Instruction(Directive):
    """A call as a value: a target for `run`, a step of a chain, or work for an agent's turn.

    The params, context and options given to `run` override the instruction's own. In a chain, the instruction's own
    win, for its step only. Each argument becomes an attribute of the same name.

    Args:
        action: An action, a plain function, another `Instruction`, a `Chain` or a workflow.
        params: The target's parameters, as a mapping, key-value pairs or a pydantic model.
        context: Values for `Context.values`, in any of the same forms.
        **options: The same options as for `run`.

    Raises:
        ConfigurationError: The target or an option is wrong, or the nesting is more than 100 levels deep.
        InvalidInputError: `params` or `context` has none of the accepted forms.
    """

    def __init__(
        self, action: Target, params: Params = None, context: Params = None, **options: Unpack[CallOptions]
    ) -> None:
        self.action = as_target(action)
        self._levels: int = checks.nesting("an instruction", getattr(self.action, "_levels", 0) + 1)
        self.params = dict(as_mapping("params", params))
        self.context = dict(as_mapping("context", context))
        self.options = settings.checked(options)

    @property
    def name(self) -> str:
        """The name of the action."""
        return self.action.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instruction) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Instruction({self.name}, params={list(self.params)})"


class Chain:
    """Actions that run in order, with each output merged into the params of those that follow.

    Each step returns a mapping, a model or None, and gets only the params that it names. The chain's result is the
    merged dict. Timeouts and retries apply to each step, and a deadline to the whole chain. The first failure ends it.

    Args:
        steps: Actions, plain functions, instructions, chains or workflows.
        interrupt_check: A function of no arguments that is called before each step. A true result ends the chain with
            `ChainInterruptedError`.

    Attributes:
        name: The chain's name in messages, which is "chain".

    Raises:
        ConfigurationError: A step or `interrupt_check` is wrong, or the nesting is more than 100 levels deep.
    """

    name = "chain"

    def __init__(self, steps: Iterable[Target], interrupt_check: Callable[[], object] | None = None) -> None:
        self.steps = tuple(as_target(step) for step in checks.several("a chain's steps", steps))
        below = max((getattr(step, "_levels", 0) for step in self.steps), default=0)
        self._levels: int = checks.nesting("a chain", below + 1)
        self.interrupt_check = None if interrupt_check is None else checks.function("interrupt_check", interrupt_check)

    def __repr__(self) -> str:
        return f"Chain([{', '.join(step.name for step in self.steps)}])"


class WorkflowTarget:
    """The base class of workflows. It lets this layer recognise a target that a higher layer runs."""

    name: str


Target: TypeAlias = Callable[..., Any] | Instruction | Chain | WorkflowTarget
Runnable: TypeAlias = Action[..., Any] | Instruction | Chain | WorkflowTarget


def as_target(target: Target) -> Runnable:
    """Return the target, with a plain callable wrapped in an action."""
    return target if isinstance(target, (Action, Instruction, Chain, WorkflowTarget)) else as_action(target)


def as_mapping(what: str, given: Params) -> dict[str, Any]:
    """Return params or a context as a dict, or raise `InvalidInputError`. A dict is returned without copying."""
    if type(given) is dict:
        return given
    if given is None:
        return {}
    if is_model(given):
        return fields_of(given)
    if isinstance(given, Mapping) or not isinstance(given, str | bytes):
        try:
            return dict(given)
        except (TypeError, ValueError):
            pass
    raise InvalidInputError(f"{what} must be a mapping, key-value pairs or a pydantic model, got {brief(given)}")
