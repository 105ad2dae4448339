"""How an agent's state and parts are written in a store: plain data under names, never import paths.

This is the stored format. A field may be added, with a default for records that lack it; none may change its meaning.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone
from typing import TYPE_CHECKING, Any

from tutela.agents.letters import Delivery, Sender, Summons, Ticket, Ticketed
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, InvalidOutputError, StorageError, TutelaError
from tutela.core.ids import new_id
from tutela.core.signal import Signal, attributes_of
from tutela.core.storable import encode_for_store, first_change, plain
from tutela.core.text import summary
from tutela.schedules import zones
from tutela.schedules.specs import DYNAMIC, Cron, Every, Recurring
from tutela.schedules.timer import JobInfo
from tutela.storage.batch import Key, Mail, StateRow

if TYPE_CHECKING:
    from tutela.agents.record import Record

JOB, MARK, TIMER, TASK, INBOX, CHILD, SEEN = "job", "mark", "timer", "task", "inbox", "child", "seen"
DUTIES = (JOB, MARK, TIMER, TASK, CHILD)
"""The kinds of part that end with their agent."""
RECEIPT = "receipt"
MIRRORED = (*DUTIES, RECEIPT)
"""The kinds that a record keeps a copy of."""

_last_moment = 0


def ordered_name() -> str:
    """A unique name that sorts after those made before it."""
    global _last_moment
    moment = _last_moment = max(time.time_ns(), _last_moment + 1)
    return f"{moment:016x}-{new_id()}"


def seen_name(signal: Signal) -> str:
    return hashlib.blake2b(f"{signal.source}\n{signal.id}".encode(), digest_size=16).hexdigest()


def mark_name(scope: str, job_id: str) -> str:
    return f"{len(scope)}:{scope}:{job_id}"


def write_state(record: Record, state: Any, status: str = "") -> StateRow:
    """Refuses a state that would not come back as it is."""
    agent, data = record.agent, plain(state)
    encoded = encode_for_store(f"the state of {record}", data, "state")
    if (change := first_change(state, agent._shape.restored(data, InvalidOutputError))) is not None:
        path, before, after = f"state{change[0]}", type(change[1]).__name__, type(change[2]).__name__
        raise InvalidOutputError(
            f"the state of {record} cannot be stored: {path} is a {before}, and would come back as a {after}; "
            "declare its type in the state's model",
            {"path": path},
        )
    return StateRow(agent.version, encoded, status)


def read_state(record: Record, body: StateRow) -> Any:
    agent = record.agent
    if body.version > agent.version:
        raise unreadable(record, f"it has version {body.version}, and the code has only {agent.version}")
    if body.version < agent.version and agent._migrate is None:
        raise unreadable(record, f"it has version {body.version}, and version {agent.version} has no `migrate`")
    try:
        data = PLAIN.decode(body.state)
        if body.version < agent.version and agent._migrate is not None:
            data = agent._migrate(body.version, data)
        return agent._shape.restored(data, StorageError)
    except Exception as error:
        raise unreadable(record, error) from error


def unreadable(record: Record, cause: str | Exception) -> StorageError:
    reason = cause if isinstance(cause, str) else cause.message if isinstance(cause, TutelaError) else summary(cause)
    return StorageError(
        f"the stored record of {record} cannot be read, and was left as it is: {reason}",
        {"agent": record.agent.name, "id": record.id},
    )


def write_signal(signal: Signal) -> dict[str, Any]:
    return {**attributes_of(signal), "data": plain(signal.data)}


def write_delivery(signal: Signal, sender: Sender | None = None) -> dict[str, Any]:
    ticket = {"ticket": list(signal.ticket)} if sender and type(signal) is Ticketed else {}
    return {"signal": write_signal(signal), "sender": sender and list(sender), **ticket}


def read_delivery(name: str, data: dict[str, Any]) -> Delivery:
    signal = Signal.from_dict(data["signal"])
    if "ticket" in data:
        signal = Ticketed.of(signal, Ticket(*data["ticket"]))
    return Delivery(signal, (INBOX, name), data["sender"] and Sender(*data["sender"]))


def readable_deliveries(inbox: dict[str, bytes]) -> Iterator[Delivery]:
    """One that is damaged is reported by its agent's thaw."""
    for name in sorted(inbox):
        try:
            yield read_delivery(name, PLAIN.decode(inbox[name]))
        except (TutelaError, KeyError, TypeError):
            continue


def notice(to: int, key: Key, summons: Summons, question: dict[str, Any] | None = None) -> Mail:
    data = {"agent": key[0], "id": key[1], "part": summons.part, "wanted_by": summons.wanted_by, **(question or {})}
    return Mail(to, ordered_name(), PLAIN.encode(data))


def read_notice(data: dict[str, Any]) -> tuple[Key, Summons]:
    return (data["agent"], data["id"]), Summons(data["part"], data["wanted_by"])


def answer(to: int, name: str, value: object, error: TutelaError | None) -> Mail:
    try:
        encoded = encode_for_store("an answer", {"answer": name, "value": value, "error": error and error.to_dict()})
    except InvalidOutputError as refusal:
        return answer(to, name, None, refusal)
    return Mail(to, ordered_name(), encoded)


def write_job(spec: Recurring) -> dict[str, Any]:
    if isinstance(spec, Every):
        return {"interval": spec.interval, "signal": write_signal(spec.signal)}
    if (zone := zones.as_data(spec.timezone)) is None:
        raise ConfigurationError(
            f"job {spec.job_id!r} cannot be stored: its timezone must be one with a name or a fixed offset",
            {"field": "timezone"},
        )
    return {"expression": spec.expression, "zone": zone, "catch_up": spec.catch_up, "signal": write_signal(spec.signal)}


def read_job(job_id: str, data: dict[str, Any]) -> Recurring:
    signal = Signal.from_dict(data["signal"])
    if "interval" in data:
        return Every(data["interval"], signal, job_id=job_id)
    zone = data["zone"] if isinstance(data["zone"], str) else timezone(timedelta(seconds=data["zone"]))
    return Cron(data["expression"], signal, job_id=job_id, timezone=zone, catch_up=data["catch_up"])


def write_job_info(info: JobInfo) -> list[Any]:
    """A declared job's spec is code, which the reader has too."""
    dynamic = write_job(info.spec) if info.scope == DYNAMIC else None
    return [info.job_id, info.scope, info.next_at and info.next_at.timestamp(), dynamic]


def read_job_infos(record: Record, written: list[Any]) -> list[JobInfo]:
    declared, infos = record.agent._declared_jobs(), []
    for job_id, scope, next_at, dynamic in written:
        if (spec := read_job(job_id, dynamic) if dynamic else declared.get((scope, job_id))) is not None:
            zone = spec.timezone if isinstance(spec, Cron) else UTC
            infos.append(JobInfo(job_id, scope, next_at and datetime.fromtimestamp(next_at, zone), spec))
    return infos
