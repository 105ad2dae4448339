"""The ref of an actor that has `async def` hooks or methods."""

from __future__ import annotations

from typing import Any

from tutela.actors.ref import ActorRef
from tutela.core.checks import Duration


class LoopRef(ActorRef[Any]):
    """A ref that refuses to block the loop that its actor needs. It does so before the send, which has no effect."""

    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        if block:
            self._cell.refuse_to_block(message, "ask", "await ref.ask(message, block=False)")
        return ActorRef.ask(self, message, block=block, timeout=timeout)

    def stop(self, *, block: bool = True, timeout: Duration | None = None) -> Any:
        if block:
            self._cell.refuse_to_block(None, "stop", "await ref.stop(block=False)")
        return ActorRef.stop(self, block=block, timeout=timeout)
