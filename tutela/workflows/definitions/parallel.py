"""The steps that run several branches at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.workflows.definitions.compile import as_definition, named_definitions
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.parallel import FanOutNode, MapNode
from tutela.workflows.definitions.nodes.tasks import ActionNode

OnError: TypeAlias = Literal["fail_fast", "collect_partial"]

_TASKS_AT_ONCE = 1024
"""The default limit on a Map's actions. More than this would only queue for workers."""
_INLINE_AT_ONCE = 128
"""The same for inline actions. More would only queue, and live long enough to cause full garbage collections."""


class FanOut(NodeDefinition):
    """A node that runs named branches in parallel. Its output is `{name: output}`.

    Args:
        branches: The node of each branch, by name. Each sees the same context.
        merge: A function from `{name: output}` to the step's output. It runs in the run's own turn, with no timeout,
            and fails the step if it raises.
        on_error: With `"fail_fast"`, the first error kills the other branches and fails the step. With
            `"collect_partial"`, each error takes its branch's place in the output, as a dict.
        max_concurrency: How many branches run at once. None means no limit.
        timeout: The timeout of each action that declares none. None leaves it to the instance's `default_timeout`.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    def __init__(
        self,
        branches: Mapping[str, Any],
        *,
        merge: Callable[[dict[str, Any]], Any] | None = None,
        on_error: OnError = "fail_fast",
        max_concurrency: int | None = None,
        timeout: Duration | None = 30,
    ) -> None:
        fail_fast, limit = _fails_fast(on_error), concurrency(max_concurrency)
        merge = None if merge is None else checks.function("merge", merge)
        self.branches = named_definitions("a FanOut's branches", branches, _seconds(timeout))
        super().__init__(FanOutNode(self.branches, merge, fail_fast, limit))


class Map(NodeDefinition):
    """A node that runs another node for each `item` of a list in the context. Its output is a list in the same order.

    Args:
        node: What to run. It sees the context with `item` added.
        over: The dotted path of the list in the context. The step fails if there is no list there.
        on_error: With `"fail_fast"`, the first error kills the other branches and fails the step. With
            `"collect_partial"`, each error takes its branch's place in the output, as a dict.
        max_concurrency: How many branches run at once. None means 1,024 actions, or 128 inline ones, and no limit
            for other nodes.
        timeout: The timeout of each action that declares none. None leaves it to the instance's `default_timeout`.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    def __init__(
        self,
        node: Any,
        over: str,
        *,
        on_error: OnError = "fail_fast",
        max_concurrency: int | None = None,
        timeout: Duration | None = 30,
    ) -> None:
        fail_fast, limit = _fails_fast(on_error), concurrency(max_concurrency)
        self.over = checks.identifier("over", over)
        self.node = as_definition("a Map's node", node, _seconds(timeout))
        if isinstance(body := self.node._node, ActionNode) and max_concurrency is None:
            is_inline = {**body.action._spec.options, **body.options}.get("timeout") == 0
            limit = _INLINE_AT_ONCE if is_inline else _TASKS_AT_ONCE
        super().__init__(MapNode(self.node, self.over, fail_fast, limit))


def _fails_fast(on_error: OnError) -> bool:
    return checks.one_of("on_error", on_error, ("fail_fast", "collect_partial")) == "fail_fast"


def concurrency(limit: int | None) -> float:
    """Check a `max_concurrency`, and return it with None as infinity."""
    return math.inf if limit in (None, math.inf) else checks.whole_number("max_concurrency", limit, minimum=1)


def _seconds(timeout: Duration | None) -> float | None:
    return None if timeout is None else checks.seconds("timeout", timeout)
