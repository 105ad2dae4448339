"""One execution of one node. A run is a tree of these, and each is stored as a record of its own."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from tutela.core.errors import TutelaError
from tutela.durable.attempts import Attempts
from tutela.workflows.engine.node import Node
from tutela.workflows.status import PENDING


class StepRun:
    """The state of one step. A root, which has no parent, stands for one input of the run.

    Defaults are class attributes, so an instance holds, and the store keeps, only the fields that were set.
    """

    # These fields are stored. `serialization.py` lists them.
    kind = ""
    action = ""
    sources: list[int] | None = None
    """The ids of the steps whose results it waited for."""
    status = PENDING
    outcome: str | None = None
    input: Any = None
    output: Any = None
    error: TutelaError | None = None
    started: float | None = None
    finished: float | None = None
    finish_seq = 0
    """The run's sequence number when the step finished, or 0 until then."""
    attempts: Attempts | None = None
    """The record of its task's attempts, or None until the task has been launched."""
    success_seq = 0
    """The run's sequence number when its task succeeded, or 0. A saga undoes steps in the reverse of this order."""
    ending: str | None = None
    """Set when the step is ended early: the status that it gets once nothing runs below it."""
    due: float | None = None
    """The wall-clock time of its deadline or timeout."""
    request: dict[str, Any] | None = None
    """The approval request that it opened."""
    answer: dict[str, Any] | None = None
    answered_by: str | None = None
    progress: bytes | None = None
    """What its action last reported, encoded. Any thread sets this, and the step's next commit stores it."""
    awaits: str | None = None
    """The type of the signal that it waits for."""
    own_ambient: dict[str, Any] | None = None
    """The ambient values from here down, or None if it inherits its parent's."""
    undo_action = ""
    undo_attempts: Attempts | None = None
    undo_status: str | None = None
    undo_error: TutelaError | None = None
    undo_seq = 0
    """The run's sequence number when the undo finished."""
    undo_finished: float | None = None
    is_saga: bool | None = None
    """For a workflow's step, whether it began as a saga."""
    repeats = 0
    """The id of the step that stood in its place before the run was retried."""
    first_id = 0
    """The id that its idempotency key and its request's id are made from, if that is not its own."""
    reused = False
    """Whether its result was copied from the step that it repeats."""
    fingerprint = b""
    """For a step that a function asked for: a digest of its target and params."""
    occurrence = 0
    """For such a step: how many of its name the function had asked for before."""
    failed_by: list[int] | None = None
    """For a function that failed: the ids of the steps whose errors led to its own."""

    # These fields are stored, and only a root has them.
    signal: dict[str, Any] | None = None
    """The signal that brought the input, without its ambient values."""
    superseded = False
    """Whether a retry has taken its place."""
    abandoned = False
    """Whether it was cancelled while the run was blocked, so that no definition has to fit it."""
    undos_to_retry: list[int] | None = None
    """While `retry_undo` is under way: the ids of the steps whose undos it repeats."""

    # These fields are computed again after a restart.
    node: Node
    """Missing if the run was read from the store and no definition has a node that fits the step."""
    scope: Mapping[str, Any]
    """The context that the step sees."""
    placed: tuple[Node, Mapping[str, Any]] | None = None
    """For a step that a function asked for: its node and its context. After a restart, a replay finds them again."""
    is_at_rest = False
    """For a function: whether a replay has found that it only waits for steps that the run has."""
    node_state: Any = None
    """Whatever its node keeps while children run."""
    children: list[StepRun] | None = None
    unfinished = 0
    """How many children have not yet been reported to it as finished."""
    limit: ConcurrencyLimit | None = None
    """The limit in which it holds a slot."""
    to_undo: list[StepRun] | None = None
    """While it unwinds as a saga: the steps left to undo, with the current one last."""
    names_at_start: Collection[str] | None = None
    """For a root that was read from the store: the steps that the workflow had when the run started."""
    unmatched: dict[object, deque[tuple[StepRun, bool]]] | None = None
    """In a retry: the earlier children that no new child has been matched with. See `reuse.py`."""
    stands = False
    """In a retry: whether it takes the result of the step that it repeats, in place of starting."""
    expiry_stands = False
    """In a retry: whether the workflow went on past this earlier step's timeout."""

    def __init__(self, step_id: int, parent: StepRun | None, name: str) -> None:
        self.id = step_id
        self.parent = parent
        self.name = name

    @property
    def is_finished(self) -> bool:
        return self.finish_seq != 0

    @property
    def needs_undo(self) -> bool:
        """Whether a saga around it would have to undo it."""
        return bool(self.success_seq and self.undo_action) and self.undo_status is None

    @property
    def can_be_undone(self) -> bool:
        """Whether the definition has an undo for it."""
        return hasattr(self, "node") and self.node.has_undo

    def node_within(self, around: Node) -> Node | None:
        """Return its node, if the node of its parent has one for it."""
        return around.child(self.name) if self.placed is None else self.placed[0]

    def reset_undo(self) -> None:
        """Forget its undo's attempts and how they ended."""
        for name in [name for name in vars(self) if name.startswith("undo_") and name != "undo_action"]:
            delattr(self, name)

    @property
    def ambient(self) -> dict[str, Any]:
        """The ambient values that the step sees."""
        step: StepRun | None = self
        while step is not None and step.own_ambient is None:
            step = step.parent
        return {} if step is None else step.own_ambient or {}

    @property
    def path(self) -> str:
        """The names of the steps that it is nested in and its own, joined by dots."""
        names, step = [], self
        while step.parent is not None:
            names.append(step.name)
            step = step.parent
        return ".".join(reversed(names))

    @property
    def root(self) -> StepRun:
        step = self
        while step.parent is not None:
            step = step.parent
        return step

    def walk(self) -> Iterator[StepRun]:
        """Yield this step and all below it, parents first."""
        stack = [self]
        while stack:
            yield (step := stack.pop())
            stack += reversed(step.children or ())

    def add_child(self, child: StepRun) -> None:
        if self.children is None:
            self.children = []
        self.children.append(child)

    def finished_children(self) -> list[StepRun]:
        """Return the children that have finished, in the order in which they did."""
        return sorted((child for child in self.children or () if child.is_finished), key=lambda child: child.finish_seq)


class ConcurrencyLimit:
    """A count of free slots, and the steps that wait for one."""

    def __init__(self, slots: float) -> None:
        self.free = slots
        self.queue: deque[StepRun] = deque()
