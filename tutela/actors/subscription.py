"""Subscribers to the bus. Each has a mailbox, so a slow or failing one delays no publisher."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

from tutela.actors import backpressure, lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits
from tutela.actors.dead_letters import DEAD_LETTER
from tutela.actors.ref import ActorRef
from tutela.core.bus import Bus
from tutela.core.log import log
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal


class Subscriber(Actor):
    """The actor that calls a plain function with each signal."""

    __tutela_traits__ = ActorTraits(kind="subscriber")
    overflow = "drop_oldest"

    def __init__(self, callback: Callable[[Signal], object]) -> None:
        self._callback = callback

    def on_receive(self, message: Signal) -> None:
        try:
            self._callback(message)
        except Exception:
            log.exception("a subscriber failed on signal %r", message.type)

    def on_stop(self) -> None:
        # Deliver the queued signals, since closing an instance publishes events just before it stops subscribers.
        cell = self.actor_ref._cell
        while cell.halting is not None and cell.actor is self and cell.mailbox and type(cell.mailbox[0]) is Signal:
            self.on_receive(cell.mailbox.popleft())


class Subscription:
    """Sends matching signals to an actor until `cancel()`, the end of a `with` block, or the end of that actor."""

    def __init__(self, bus: Bus, pattern: Pattern, ref: ActorRef[Any]) -> None:
        self._bus = bus
        self._cell = ref._cell
        bus.attach(pattern, self._deliver)
        lifecycle.on_terminated(self._cell, self, lambda: bus.detach(self._deliver))

    def cancel(self) -> None:
        """End the subscription. A subscribed function still gets the signals that are already queued."""
        self._bus.detach(self._deliver)
        lifecycle.cancel_on_terminated(self._cell, self)
        if self._cell.spec.actor_class is Subscriber:
            self._cell.ref.stop(block=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()

    def _deliver(self, signal: Signal) -> None:
        if self._cell.is_dead:
            return
        if signal.type == DEAD_LETTER:
            backpressure.offer_dead_letter(self._cell, signal)
        else:
            backpressure.offer(self._cell, signal)
