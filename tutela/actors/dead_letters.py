"""Messages that could not be delivered."""

from __future__ import annotations

from tutela.core.signal import Signal

DEAD_LETTER = "tutela.dead_letter"


def without_payload(signal: Signal) -> Signal:
    """Replace a dead letter's message with its type before it leaves the process, since it may hold secrets."""
    if signal.type != DEAD_LETTER or not isinstance(signal.data, dict):
        return signal
    message = signal.data.get("message")
    kind = message.type if isinstance(message, Signal) else type(message).__name__
    return signal.replace(data={**signal.data, "message": kind})
