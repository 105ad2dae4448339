"""One pass of a run through one node. A run is a tree of these, and each is stored as a record of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import TYPE_CHECKING, Any

from tutela.core.errors import TutelaError, error_from_dict
from tutela.workflows.status import PENDING

if TYPE_CHECKING:
    from tutela.workflows.engine.node import Node
    from tutela.workflows.engine.run_state import ConcurrencyLimit

_ERRORS = ("error", "undo_error")
STORED_FIELDS = (
    *("name", "kind", "action", "sources", "status", "outcome", "input", "output", "started", "finished", "order"),
    *("attempts", "returned", "ending", "due", "request", "answer", "awaits", "own_ambient"),
    *("undo_action", "undo_attempts", "undo_status", "undo_order", "undo_finished", *_ERRORS),
)
"""Part of the stored format. A field that is absent has the default below."""
_is_stored = frozenset(STORED_FIELDS).difference(_ERRORS).__contains__


class StepRun:
    kind = ""
    action = ""
    sources: list[int] | None = None
    """The visits whose results it waited for."""
    status = PENDING
    outcome: str | None = None
    input: Any = None
    output: Any = None
    error: TutelaError | None = None
    started: float | None = None
    finished: float | None = None
    order = 0
    """Its place among all that the run has finished."""
    attempts = 0
    """How many its task has begun. With no store, retries are not counted."""
    returned = 0
    """Like `order`, for when its action succeeded and so became something to undo."""
    ending: str | None = None
    """The status it will have once what runs under it has drained."""
    due: float | None = None
    request: dict[str, Any] | None = None
    answer: dict[str, Any] | None = None
    awaits: str | None = None
    own_ambient: dict[str, Any] | None = None
    undo_action = ""
    undo_attempts = 0
    undo_status: str | None = None
    undo_error: TutelaError | None = None
    undo_order = 0
    undo_finished: float | None = None

    # Worked out again after a recovery.
    node: Node
    scope: Mapping[str, Any]
    work: Any = None
    """Whatever its node keeps while steps run under it."""
    children: list[StepRun] | None = None
    unfinished = 0
    gate: ConcurrencyLimit | None = None
    to_undo: list[StepRun] | None = None

    def __init__(self, number: int, parent: StepRun | None, name: str) -> None:
        self.id = number
        self.parent = parent
        self.name = name

    @property
    def ambient(self) -> dict[str, Any]:
        visit: StepRun | None = self
        while visit is not None and visit.own_ambient is None:
            visit = visit.parent
        return {} if visit is None else visit.own_ambient or {}

    @property
    def path(self) -> str:
        """Its name, after those of the steps that it is nested in."""
        names, visit = [], self
        while visit.parent is not None:
            names.append(visit.name)
            visit = visit.parent
        return ".".join(reversed(names))

    @property
    def root(self) -> StepRun:
        visit = self
        while visit.parent is not None:
            visit = visit.parent
        return visit

    def walk(self) -> Iterator[StepRun]:
        """It and all below it, parents first."""
        stack = [self]
        while stack:
            yield (visit := stack.pop())
            stack += reversed(visit.children or ())

    def adopt(self, child: StepRun) -> None:
        if self.children is None:
            self.children = []
        self.children.append(child)

    def to_record(self) -> dict[str, Any]:
        fields = self.__dict__
        record = dict(compress(fields.items(), map(_is_stored, fields)))
        if self.error is not None:
            record["error"] = self.error.to_dict()
        if self.undo_error is not None:
            record["undo_error"] = self.undo_error.to_dict()
        record["parent"] = 0 if self.parent is None else self.parent.id
        return record

    @classmethod
    def from_record(cls, number: int, parent: StepRun | None, record: Mapping[str, Any]) -> StepRun:
        visit = cls(number, parent, record["name"])
        for name in STORED_FIELDS:
            if name in record:
                setattr(visit, name, error_from_dict(record[name]) if name in _ERRORS else record[name])
        return visit
