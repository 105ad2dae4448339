"""`Result`, with which an action returns directives or an outcome together with its value."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

from tutela.core.checks import identifier
from tutela.core.errors import InvalidOutputError
from tutela.core.text import brief

T_co = TypeVar("T_co", covariant=True)


class Directive:
    """The base class of what a `Result` may carry: something for an agent to do once its turn has succeeded."""

    __slots__ = ()


class Result(Generic[T_co]):
    """An action's value, with directives for an agent and an outcome for a workflow.

    An action that is annotated to return `Result[T]` has its value validated as `T`. Each argument becomes an attribute
    of the same name.

    Args:
        value: What the action would otherwise return.
        *directives: What the agent should do once its turn has succeeded.
        outcome: The name on which a workflow branches.

    Raises:
        InvalidOutputError: `value` is a directive, or one of `directives` is not.
        ConfigurationError: `outcome` is not a valid name.
    """

    def __init__(self, value: T_co = None, *directives: Directive, outcome: str = "ok") -> None:  # type: ignore[assignment]
        for directive in directives:
            if not isinstance(directive, Directive):
                raise InvalidOutputError(f"after its value, a Result takes only directives; got {brief(directive)}")
        if isinstance(value, Directive):
            name = type(value).__name__
            raise InvalidOutputError(f"a Result's value comes first: write Result(None, {name}(...))")
        self.value = value
        self.directives: tuple[Any, ...] = directives
        self.outcome = outcome if outcome == "ok" else identifier("an outcome", outcome)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and vars(self) == vars(other)

    def __repr__(self) -> str:
        outcome = [] if self.outcome == "ok" else [f"outcome={self.outcome!r}"]
        return f"Result({', '.join([*map(repr, (self.value, *self.directives)), *outcome])})"
