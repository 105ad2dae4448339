"""How signals and mail between processes are written in the store, as plain data.

This is the stored format. A field may be added, with a default for records that lack it. None may change its meaning.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from tutela.core.codec import PLAIN
from tutela.core.errors import InvalidOutputError, TutelaError
from tutela.core.signal import Signal, attributes_of
from tutela.core.storable import encode_for_store, plain
from tutela.durable.messages import ClientSequence, Delegation, Sender, SequencedSignal, StoredSignal, WakeOwner
from tutela.durable.parts import INBOX, ordered_name
from tutela.storage.batch import Key, Mail

DAMAGED = (TutelaError, KeyError, TypeError, ValueError)
"""What reading a part raises when its bytes or its fields are not what was written."""


def write_signal(signal: Signal) -> dict[str, Any]:
    """Return a signal as the plain data that `Signal.from_dict` reads."""
    return {**attributes_of(signal), "data": plain(signal.data)}


def write_inbox_row(
    signal: Signal, sender: Sender | None = None, delegation: Delegation | None = None
) -> dict[str, Any]:
    """Return the data of an inbox part. A client's sequence is kept only on a signal that was forwarded."""
    sequence = {"ticket": list(signal.sequence)} if sender and type(signal) is SequencedSignal else {}
    step = {} if delegation is None else {"delegation": list(delegation)}
    return {"signal": write_signal(signal), "sender": sender and list(sender), **sequence, **step}


def read_inbox_row(name: str, encoded: bytes) -> StoredSignal:
    """Return the message for an inbox part. Raises if the part is damaged."""
    data = PLAIN.decode(encoded)
    signal = Signal.from_dict(data["signal"])
    if "ticket" in data:
        signal = SequencedSignal.of(signal, ClientSequence(*data["ticket"]))
    delegation = Delegation(*data["delegation"]) if "delegation" in data else None
    return StoredSignal(signal, (INBOX, name), data["sender"] and Sender(*data["sender"]), delegation)


def read_inbox(rows: Mapping[str, bytes]) -> Iterator[StoredSignal]:
    """Yield the messages of an inbox in order. A damaged row is skipped here, and set aside when the entity loads."""
    for name in sorted(rows):
        try:
            yield read_inbox_row(name, rows[name])
        except DAMAGED:
            continue


def child_id(parent: Key, tag: str) -> str:
    """Return the id of the child that an entity has under a tag."""
    return f"{parent[0]}/{parent[1]}/{tag}"


def read_child_key(parent: Key, tag: str, encoded: bytes) -> Key | None:
    """Return the key of the entity that a child part names, or None if the part is damaged."""
    try:
        return PLAIN.decode(encoded)["agent"], child_id(parent, tag)
    except DAMAGED:
        return None


def write_wake(to: int, key: Key, wake: WakeOwner, question: Mapping[str, Any] | None = None) -> Mail:
    """Return the mail that carries `wake` to the process with the lease `to`, with a question if there is one."""
    # In the stored format, `part` is None to read no signal, empty to read them all, or the name of one.
    part = (wake.only or "") if wake.read_inbox else None
    data = {"agent": key[0], "id": key[1], "part": part, "wanted_by": wake.wanted_by, **(question or {})}
    return Mail(to, ordered_name(), PLAIN.encode(data))


def read_wake(mail: Mapping[str, Any]) -> tuple[Key, WakeOwner]:
    """Return the entity and the request of a mail that `write_wake` made."""
    part = mail["part"]
    return (mail["agent"], mail["id"]), WakeOwner(part is not None, part or None, mail["wanted_by"])


def write_answer(to: int, name: str, value: object, error: TutelaError | None) -> Mail:
    """Return the mail that answers the signal or question `name`. A value that cannot be stored becomes an error."""
    try:
        encoded = encode_for_store("an answer", {"answer": name, "value": value, "error": error and error.to_dict()})
    except InvalidOutputError as refusal:
        if error is None:  # The turn is committed with this mail, so the sender must not take it for a failure.
            refusal = InvalidOutputError(f"the request was carried out, but {refusal.message}", {"applied": True})
        return write_answer(to, name, None, refusal)
    return Mail(to, ordered_name(), encoded)
