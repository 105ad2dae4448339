"""The directives that change an agent's state. They are applied in order, after the action's result is merged."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

from tutela.core.checks import bad_option
from tutela.core.values import is_model
from tutela.exec.result import Directive


@dataclasses.dataclass
class SetState(Directive):
    """A directive that deep-merges values into the agent's state.

    Args:
        mapping: A mapping, or a model of which only the fields that were set count.

    Raises:
        ConfigurationError: `mapping` is neither.
    """

    mapping: Any

    def __post_init__(self) -> None:
        _check_state("what SetState sets", self.mapping)


@dataclasses.dataclass
class ReplaceState(Directive):
    """A directive that replaces the agent's whole state.

    Args:
        state: The new state, as a mapping or a model.

    Raises:
        ConfigurationError: `state` is neither.
    """

    state: Any

    def __post_init__(self) -> None:
        _check_state("the state of ReplaceState", self.state)


@dataclasses.dataclass(init=False)
class DeletePath(Directive):
    """A directive that removes a key from the state, if it is there. A model's field goes back to its default.

    Args:
        *keys: The path to the key, from the outermost level in.

    Raises:
        ConfigurationError: There is no key, or one is not hashable.
    """

    keys: tuple[Hashable, ...]

    def __init__(self, *keys: Hashable) -> None:
        if not keys or not all(isinstance(key, Hashable) for key in keys):
            raise bad_option("DeletePath's keys", "one or more keys, each an argument of its own", keys)
        self.keys = keys


def _check_state(option: str, state: object) -> None:
    if not isinstance(state, Mapping) and not is_model(state):
        raise bad_option(option, "a mapping or a model", state)
