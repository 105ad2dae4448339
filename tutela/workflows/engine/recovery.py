"""A run as records, and back. The header, the kinds of part and their names are the stored format."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tutela.core.codec import PLAIN
from tutela.core.errors import RunBlockedError, TutelaError
from tutela.core.storable import encode_for_store
from tutela.exec.options import read_options, write_options
from tutela.storage.batch import Key, StateRow, StoredEntity, WriteBatch
from tutela.workflows.definitions.tasks import ActionNode
from tutela.workflows.engine.commands import CancelStep
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import PENDING, RUNNING

if TYPE_CHECKING:
    from tutela.workflows.definitions.base import BaseWorkflow

PART_KINDS = ("visit", "early", "names")
_HEADER = (
    "flow_name",
    "version",
    "nonce",
    "trace_id",
    "traceparent",
    "tracestate",
    "mode",
    "deadline",
    "values",
    "cancelled",
    "count",
    "productions",
)


def header_of(run: RunState) -> dict[str, Any]:
    return {**{name: getattr(run, name) for name in _HEADER}, "options": write_options(run.options)}


def write_changes(run: RunState, key: Key, change: WriteBatch) -> None:
    """Add what has changed since the last commit.

    Most steps change only the header's count, which `read` can work out from the parts unless one has been removed.
    """
    assert run.changed is not None
    what = f"run {run.id!r}"
    gist = run.status, run.mode, run.cancelled, run.productions
    for (kind, number), part in run.changed.items():
        if part is None or kind == "names":
            run.stored_gist = None
        data = part.to_record() if kind == "visit" and part is not None else part
        change.parts[*key, kind, f"{number:012d}"] = None if part is None else encode_for_store(what, data)
    run.changed = {}
    if gist != run.stored_gist:
        run.stored_gist = gist
        change.state_rows[key] = StateRow(1, encode_for_store(what, header_of(run)), gist[0])


def read_stored(run_id: str, stored: StoredEntity) -> RunState:
    """The run as its host last committed it, for describing. It needs no definition."""
    assert stored.row is not None
    parts = [(kind, int(name), PLAIN.decode(data)) for (kind, name), data in stored.parts.items() if kind in PART_KINDS]
    run = read(run_id, PLAIN.decode(stored.row.state), parts)
    run.changed = {}
    for visit in run.visits.values():
        if visit.undo_attempts and visit.undo_status is None:
            run.tasks.add(-visit.id)
        elif visit.attempts and not visit.order and not visit.returned:
            run.tasks.add(visit.id)
        elif visit.status == PENDING and run.mode == "step" and visit.parent is visit.root:
            run.held.append(visit)
    return run


def all_parts(run: RunState) -> Iterator[tuple[str, int, Any]]:
    yield "names", 0, run.step_names
    yield from (("visit", visit.id, visit.to_record()) for visit in run.visits.values())
    for signal_type, early in run.early.items():
        yield from (("early", number, [signal_type, data]) for number, data in early)


def read(run_id: str, header: Mapping[str, Any], parts: Collection[tuple[str, int, Any]]) -> RunState:
    """A run that can be described. It cannot go on until `attach` has given it a definition."""
    run = RunState(run_id)
    for name in _HEADER:
        setattr(run, name, header[name])
    run.options = read_options(header["options"])
    for kind, number, data in sorted(parts, key=lambda part: part[1]):
        later = [data.get(name, 0) for name in ("order", "returned", "undo_order")] if kind == "visit" else []
        run.count = max(run.count, number, *later)
        if kind == "names":
            run.step_names = data
        elif kind == "early":
            run.early.setdefault(data[0], deque()).append((number, data[1]))
        else:
            _add(run, StepRun.from_record(number, run.visits[data["parent"]] if data["parent"] else None, data))
    return run


def has_definition(body: StateRow | None, find: Callable[[str], BaseWorkflow | None]) -> bool:
    """Whether a run has been started, and the definition of its name has its version."""
    try:
        header = PLAIN.decode(body.state if body else b"")
        return (flow := find(header["flow_name"])) is not None and flow.version == header["version"]
    except (TutelaError, KeyError, TypeError):
        return False


def attach(run: RunState, flow: BaseWorkflow | None, still_running: Collection[int] = ()) -> None:
    """Give each visit its node again, or block the run. Nothing is launched and nothing changes on disk."""
    run.tasks, run.held = set(), []  # those were the last host's
    try:
        if flow is None:
            raise _misfit(f"this instance was given no workflow named {run.flow_name!r}")
        if flow.version != run.version:
            raise _misfit(f"it was started with version {run.version}, and the definition has version {flow.version}")
        for root in filter(None, (run.latest, *run.inputs.values())):
            _attach_input(flow, root)
    except TutelaError as error:
        if run.inputs or (flow is None and run.status == "idle"):
            run.block(error.message)
        if run.inputs or flow is None:
            return
    assert flow is not None
    run.flow, run.version, run.step_names = flow, flow.version, list(dict.fromkeys((*flow.nodes, *run.step_names)))
    run.tasks = {number for number in still_running if _awaits_report(run.visits.get(abs(number)), undo=number < 0)}


def go_on(run: RunState, now: float) -> None:
    """Start again what was cut off. Deadlines come first, so that nothing starts after its time."""
    unfinished = [visit for root in run.inputs.values() for visit in root.walk() if not visit.order]
    for visit in unfinished:
        parent = visit.parent if visit.status == RUNNING and visit.node._occupies else None
        if parent is not None and (gate := parent.node._gate_for(run, parent)) is not None:
            gate.free -= 1
            visit.gate = gate
        if visit.due is not None:
            run.set_alarm(visit, visit.due)
    run.now = now
    for visit in unfinished:
        if _owes_compensation(run, visit):  # even if its time is up, and it will not run again
            run.guard(visit, visit.node._recover, run, visit)
            if visit.ending is not None:
                run.orders.append(CancelStep(visit.id, kill=True))
        if visit.ending is not None and not visit.unfinished and visit.id not in run.tasks:
            run.drained(visit)
    run.pass_time(now)
    for visit in unfinished:
        if visit.ending is None and not visit.order:
            if visit.status == PENDING:
                run.admit(visit)
            else:
                run.guard(visit, visit.node._recover, run, visit)
    run.settle()


def _add(run: RunState, visit: StepRun) -> None:
    run.visits[visit.id] = visit
    if visit.parent is not None:
        visit.parent.adopt(visit)
        visit.parent.unfinished += not visit.order
    elif visit.order:
        run.latest = visit
    else:
        run.inputs[visit.id] = visit
    if not visit.order and visit.request is not None:
        run.requests[visit.id] = visit
    elif not visit.order and visit.awaits is not None:
        run.waiters.setdefault(visit.awaits, {})[visit.id] = visit


def _attach_input(flow: BaseWorkflow, root: StepRun) -> None:
    for visit in root.walk():
        parent = visit.parent
        around = getattr(parent, "node", None)
        node = flow if parent is None else around and around._child(visit.name)
        fits = node is not None and node._kind == visit.kind
        if not root.order and not fits and not visit.order:
            raise _misfit(f"it is at step {visit.path!r}, which the definition no longer has as a {visit.kind}")
        if not root.order and _owes_undo(visit) and not (fits and getattr(node, "action")._spec.undo):  # noqa: B009
            raise _misfit(f"step {visit.path!r} may have to be undone, and the definition no longer has its undo")
        if node is not None and fits:
            visit.node = node
            if not visit.order:
                if parent is not None:
                    visit.scope = parent.node._scope_for(parent, visit.name)
                if visit.status == RUNNING and (visit.ending is None or visit.unfinished):
                    node._rebuild(visit)


def _owes_undo(visit: StepRun) -> bool:
    if not visit.returned or not visit.undo_action or visit.undo_status is not None:
        return False
    around = visit.parent
    while around is not None and not (hasattr(around, "node") and around.node._unwinds):
        around = around.parent
    return around is not None


def _owes_compensation(run: RunState, visit: StepRun) -> bool:
    was_cut_off = visit.attempts and not visit.returned and visit.id not in run.tasks
    return bool(was_cut_off and isinstance(visit.node, ActionNode) and visit.node.action._spec.on_error)


def _awaits_report(visit: StepRun | None, *, undo: bool) -> bool:
    if visit is None:
        return False
    return visit.undo_status is None if undo else not visit.order and not visit.returned


def _misfit(reason: str) -> RunBlockedError:
    return RunBlockedError(reason)
