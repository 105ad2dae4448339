"""The stored format of a run: a header, and a part for each step and each buffered signal.

The keys in `_HEADER_KEYS` and `_STEP_KEYS` are in users' stores and never change. A new field needs a default, because
older records lack it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from tutela.core.codec import PLAIN
from tutela.core.errors import TutelaError, error_from_dict
from tutela.core.ids import next_sequence
from tutela.core.storable import encode_for_store
from tutela.durable.attempts import Attempts
from tutela.exec.options import read_options, write_options
from tutela.storage.batch import Key, RunRow, StateRow, StoredEntity, WriteBatch
from tutela.workflows.engine.node import FUNCTION
from tutela.workflows.engine.parts import NAMES_PART, PART_KINDS, SIGNAL_PART, STEP_PART
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import ENDED, PENDING, RUNNING, StepStatus


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


_HEADER_KEYS = {
    "workflow_name": "flow_name",
    **_same("version nonce trace_id traceparent tracestate mode deadline values cancelled"),
    "seq": "count",
    "productions": "productions",
}
"""The stored key of each attribute of a `RunState`."""
_STEP_KEYS = {
    **_same("name kind action sources status outcome input output started finished"),
    "finish_seq": "order",
    "success_seq": "returned",
    **_same("ending due request answer awaits own_ambient undo_action undo_status"),
    "undo_seq": "undo_order",
    **_same("undo_finished fingerprint occurrence failed_by"),
    **_same("answered_by is_saga repeats first_id reused signal superseded abandoned undos_to_retry progress"),
}
"""The stored key of each attribute of a `StepRun`, other than its errors, its attempts and its parent."""


def header_of(run: RunState) -> dict[str, Any]:
    header = {key: getattr(run, name) for name, key in _HEADER_KEYS.items()}
    header["options"], header["undo_failed"] = write_options(run.options), bool(run.failed_undos)
    if run.first_workflow:
        header["first_workflow"] = run.first_workflow
    return header


def all_parts(run: RunState) -> Iterator[tuple[str, int, Any]]:
    """Yield the kind, number and plain data of every part of the run."""
    yield NAMES_PART, 0, run.step_names
    yield from ((STEP_PART, step.id, _write_step(step)) for step in run.steps.values())
    for signal_type, buffered in run.buffered_signals.items():
        yield from ((SIGNAL_PART, seq, [signal_type, data]) for seq, data in buffered)


def write_changes(run: RunState, key: Key, batch: WriteBatch) -> None:
    """Add to the batch what has changed since the last commit.

    Most steps change nothing in the header but the sequence number. The header is then not written, since `read` can
    compute that number from the parts. It cannot once a part has been deleted, so a deletion writes the header too.
    """
    assert run.changed is not None
    what = f"run {run.id!r}"
    status = run.status
    is_over = is_finished_for_good(run)
    header = status, is_over, run.mode, run.cancelled, run.productions, bool(run.failed_undos)
    for (kind, number), part in run.changed.items():
        if part is None or kind == NAMES_PART:
            run.last_header = None
        data = _write_step(part) if kind == STEP_PART and part is not None else part
        batch.parts[*key, kind, f"{number:012d}"] = None if part is None else encode_for_store(what, data)
    run.changed = {}
    if header != run.last_header:
        run.last_header = header
        batch.state_rows[key] = RunRow(
            1,
            encode_for_store(what, header_of(run)),
            status,
            run.workflow_name,
            run.now,
            next_sequence(),
            run.now if is_over else None,
        )


def is_finished_for_good(run: RunState) -> bool:
    """Return True if the run has ended and needs nobody's attention, so that `keep_runs` may delete it."""
    return run.status in ENDED and not run.failed_undos


def write_step(step: StepRun, key: Key, batch: WriteBatch) -> None:
    """Add one step to the batch."""
    batch.parts[*key, STEP_PART, f"{step.id:012d}"] = encode_for_store(f"step {step.path!r}", _write_step(step))


def read(run_id: str, header: Mapping[str, Any], parts: Collection[tuple[str, int, Any]]) -> RunState:
    """Build a run from plain data. It can be described, but not advanced until `recovery.attach` gives it nodes."""
    run = RunState(run_id)
    for name, key in _HEADER_KEYS.items():
        setattr(run, name, header[key])
    run.options = read_options(header["options"])
    run.first_workflow = header.get("first_workflow", "")
    for kind, number, data in sorted(parts, key=lambda part: part[1]):
        run.seq = max(run.seq, number)
        if kind == NAMES_PART:
            run.step_names = data
        elif kind == SIGNAL_PART:
            run.buffered_signals.setdefault(data[0], deque()).append((number, data[1]))
        else:
            step = _read_step(number, run.steps[data["parent"]] if data["parent"] else None, data)
            run.seq = max(run.seq, step.finish_seq, step.success_seq, step.undo_seq)
            _index_step(run, step)
    return run


def export(run: RunState) -> list[Any]:
    """Return a whole run as plain data, from which `read_export` makes a copy in any process."""
    return [header_of(run), [[*part] for part in all_parts(run)]]


def read_export(run_id: str, exported: list[Any]) -> RunState:
    return _with_tasks(read(run_id, *exported))


def read_stored(run_id: str, stored: StoredEntity) -> RunState:
    """Build a run as its owner last committed it, with its tasks and held steps. No definition is needed."""
    assert stored.row is not None
    parts = [(kind, int(name), PLAIN.decode(data)) for (kind, name), data in stored.parts.items() if kind in PART_KINDS]
    run = read(run_id, PLAIN.decode(stored.row.state), parts)
    run.changed = {}
    return _with_tasks(run)


def _with_tasks(run: RunState) -> RunState:
    """Work out what a run had under way from its steps."""
    for step in run.steps.values():
        if step.undo_attempts and step.undo_status is None:
            run.tasks.add(TaskId(step.id, undo=True))
        elif step.attempts and not step.is_finished and not step.success_seq:
            run.tasks.add(TaskId(step.id))
        elif step.status == PENDING and run.mode == "step" and step.parent is step.root:
            run.held.append(step)
        elif step.kind == FUNCTION and step.status == RUNNING and step.ending is None and not step.unfinished:
            run.deciding[step.id] = step
    return run


def stored_workflow(row: StateRow | None) -> tuple[str, int] | None:
    """Return the name and version of a stored run's workflow, or None if the header is missing or unreadable."""
    try:
        header = PLAIN.decode(row.state if row else b"")
        return header["flow_name"], header["version"]
    except (TutelaError, KeyError, TypeError):
        return None


def _write_step(step: StepRun) -> dict[str, Any]:
    record = {_STEP_KEYS[name]: value for name, value in step.__dict__.items() if name in _STEP_KEYS}
    if step.error is not None:
        record["error"] = step.error.to_dict()
    if step.undo_error is not None:
        record["undo_error"] = step.undo_error.to_dict()
    if step.attempts is not None:
        record.update(step.attempts.write("attempts"))
    if step.undo_attempts is not None:
        record.update(step.undo_attempts.write("undo_attempts"))
    record["parent"] = 0 if step.parent is None else step.parent.id
    return record


def _read_step(step_id: int, parent: StepRun | None, record: Mapping[str, Any]) -> StepRun:
    step = StepRun(step_id, parent, record["name"])
    for name, key in _STEP_KEYS.items():
        if key in record:
            setattr(step, name, record[key])
    for name in ("error", "undo_error"):
        if name in record:
            setattr(step, name, error_from_dict(record[name]))
    for name in ("attempts", "undo_attempts"):
        if name in record:
            setattr(step, name, Attempts.read(record, name))
    return step


def _index_step(run: RunState, step: StepRun) -> None:
    """Add a step to its parent and to the run's indexes."""
    run.steps[step.id] = step
    if step.parent is not None:
        step.parent.add_child(step)
        if not step.is_finished:
            step.parent.unfinished += 1
    elif not step.is_finished:
        run.inputs[step.id] = step
        step.names_at_start = None if step.repeats else run.step_names
    elif not step.superseded:
        run.latest = step
    if step.undo_status == StepStatus.COMPENSATION_FAILED:
        run.failed_undos.add(step.id)
    if not step.is_finished and step.request is not None:
        run.requests[step.id] = step
    elif not step.is_finished and step.awaits is not None:
        run.waiters.setdefault(step.awaits, {})[step.id] = step
