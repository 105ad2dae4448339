"""What a function passes to `flow.run`: its name, its fingerprint, and the type of its result."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from tutela.agents.agent import Agent
from tutela.core.codec import MAX_DEPTH, PLAIN, CodecError
from tutela.core.errors import ConfigurationError
from tutela.core.secrets import revealed
from tutela.core.storable import plain
from tutela.core.text import listing
from tutela.core.values import SCALARS
from tutela.exec import options as settings
from tutela.exec.targets import Action, Chain, Instruction, Params, as_action, as_mapping
from tutela.workflows.definitions.compile import as_definition
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.engine.node import Node


class StepCall(NamedTuple):
    """A target with all that the instructions around it and the call itself give it."""

    target: Any
    params: dict[str, Any]
    values: dict[str, Any]
    options: Any

    @classmethod
    def of(cls, target: Any, params: Params, options: Mapping[str, Any]) -> StepCall:
        """Check a call. As with `tutela.run`, its own params and options win over an instruction's."""
        given, values = as_mapping("params", params), dict[str, Any]()
        checked = settings.checked(options) if options else {}
        while isinstance(target, Instruction):
            given, values = {**target.params, **given}, {**target.context, **values}
            checked, target = {**target.options, **checked}, target.action
        if isinstance(target, NodeDefinition | Agent):
            if checked or values:
                raise ConfigurationError(
                    f"{listing(checked or ['context'])} cannot be given to a step that is not an action or a chain; "
                    "set limits on its own definition"
                )
        elif not isinstance(target, Action | Chain):
            if not callable(target) or isinstance(target, type):
                as_definition("the target of flow.run", target)  # This raises the usual error.
            target = as_action(target)
        if isinstance(target, Action):
            signature = target._spec.signature
            if not signature.takes_any and not all(map(signature.names.__contains__, given)):
                signature.bind(given, strict=True)  # This refuses a misspelt name, which a step would drop.
        return cls(target, given, values, checked)

    def default_name(self) -> str:
        if isinstance(self.target, NodeDefinition):
            return self.target._node.label or self.target._node.kind
        return str(self.target.name)

    def place(self, name: str) -> tuple[Node, Mapping[str, Any]]:
        """In the host: return the step's node and the context that it sees."""
        if isinstance(self.target, NodeDefinition | Agent):
            return as_definition(f"step {name!r}", self.target)._node, plain(self.params)
        wrapper = Instruction(self.target, self.params, self.values, **self.options)
        return as_definition(f"step {name!r}", wrapper)._node, {}

    def restored(self, output: Any) -> Any:
        """Return a stored output as the type that the target declares."""
        if isinstance(self.target, Action):
            return self.target._spec.signature.restored_output(output)
        return self.target._node.restored_output(output) if isinstance(self.target, NodeDefinition) else output

    def fingerprint(self) -> bytes:
        """Return a digest of what is called and with what. Options are left out, since they may change freely."""
        return fingerprint(_identity(self.target), self.params, self.values)


def fingerprint(*parts: object) -> bytes:
    """Return a digest that is the same for equal values in any process. It is stored, so its form never changes."""
    return hashlib.blake2b(ascii(_canonical(parts, 0)).encode(), digest_size=12).digest()


def _identity(target: Any) -> object:
    if isinstance(target, Action):
        function = target._spec.function
        is_partial = isinstance(function, functools.partial)
        return [target.name, function.args, function.keywords] if is_partial else target.name  # type: ignore[attr-defined]
    if isinstance(target, Instruction):
        return [_identity(target.action), target.params]
    if isinstance(target, Chain):
        return [_identity(link) for link in target.steps]
    return target._node.identity() if isinstance(target, NodeDefinition) else target.name


def _canonical(value: Any, depth: int) -> object:
    """Return a value's plain form, with mappings and sets in an order that no process's hash seed affects."""
    kind = type(value)
    if kind in SCALARS:
        return hex(value) if kind is int else value  # Python refuses to write a very long integer in decimal.
    if depth > MAX_DEPTH:
        raise CodecError(f"it is nested more than {MAX_DEPTH} levels deep, or contains itself")
    if kind is list or kind is tuple:
        return [_canonical(item, depth + 1) for item in value]
    if kind is dict:
        return "map", sorted((ascii(_canonical(k, depth + 1)), _canonical(v, depth + 1)) for k, v in value.items())
    if kind is set or kind is frozenset:
        return "set", sorted(ascii(_canonical(item, depth + 1)) for item in value)
    if type(lowered := revealed(plain(value))) is not kind:
        return _canonical(lowered, depth + 1)
    try:
        return "leaf", PLAIN.encode(value)
    except CodecError:  # Only a run in memory takes such a value, and its code cannot change.
        return "object", kind.__name__
