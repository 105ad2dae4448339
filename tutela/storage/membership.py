"""Keeping this process among those that serve an instance: its lease, the others' deaths, and its mail.

`poll` and `ring` run in the writer's turn. A thread of its own only says when to look. Any thread may call `holds`.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from tutela.core.errors import StorageError
from tutela.core.log import log
from tutela.storage.database import Database
from tutela.storage.leases import LEASE_SECONDS, LeaseLost, LeaseSnapshot
from tutela.storage.process_identity import this_process
from tutela.storage.wakeup import WakeupSocket

_RENEW_EVERY = LEASE_SECONDS / 4
_TRUSTED_FOR = LEASE_SECONDS - 1
_ALONE, _IN_COMPANY, _IN_CONVERSATION = 0.5, 0.1, 0.01
"""Seconds between looks. The last is for an exchange with a process that the doorbell does not reach."""
_CONVERSATION_LASTS = 1.0


class Listener(Protocol):
    """Called in the writer's turn."""

    def rejoined(self) -> None:
        """This process lost its lease, and has a new one."""

    def others_left(self, database: Database) -> None: ...

    def read_mail(self, database: Database) -> None: ...


class Membership:
    def __init__(self, database: Database, node_id: str = "") -> None:
        self.listeners: list[Listener] = []
        self._node_id = node_id
        self._database = database
        self._leases = database.leases
        self._bell = WakeupSocket()
        self._renewed_at = -math.inf
        self._lenient_until = -math.inf
        self._talking_until = -math.inf
        self._endings = self._known_fence = 0
        self._thread: threading.Thread | None = None
        self._leaving = False

    @property
    def fence(self) -> int:
        return self._leases.fence

    @property
    def snapshot(self) -> LeaseSnapshot:
        return self._leases.snapshot

    def holds(self, fence: int) -> bool:
        """That lease is this process's, and too recently renewed to have been taken."""
        return fence == self._leases.fence != 0 and time.monotonic() - self._renewed_at < _TRUSTED_FOR

    def join(self) -> None:
        began = time.monotonic()
        self._leases.join(this_process(self._bell.name)._replace(node_id=self._node_id))
        self._renewed_at, self._known_fence = began, self._known_fence or self.fence
        self._endings = self._remove_the_dead().ended_count
        self.ring(self.snapshot.leases.keys() - {self.fence})

    def watch(self, name: str, summon_look: Callable[[], object]) -> None:
        def keep_watch() -> None:
            while True:
                talking, alone = time.monotonic() < self._talking_until, len(self.snapshot.leases) <= 1
                self._bell.wait(_IN_CONVERSATION if talking else _ALONE if alone else _IN_COMPANY)
                if self._leaving:
                    return
                summon_look()

        self._thread = threading.Thread(target=keep_watch, name=f"tutela-{name}-store", daemon=True)
        self._thread.start()

    def poll(self, database: Database) -> None:
        try:
            if self.fence:
                self._renew()
                roll = self._remove_the_dead()
                if self.fence not in roll.leases:
                    raise self._leases.lose()
        except LeaseLost as error:
            log.warning("%s", error.message)
        if not self.fence:
            self.join()
        if listeners := tuple(self.listeners):
            if self.fence != self._known_fence:
                for listener in listeners:
                    listener.rejoined()
                self._known_fence, self._endings = self.fence, -1
            if (endings := self.snapshot.ended_count) != self._endings:
                for listener in listeners:
                    listener.others_left(database)
                self._endings = endings
            for listener in listeners:
                listener.read_mail(database)

    def ring(self, fences: Iterable[int]) -> None:
        for fence in fences:
            if fence > self.snapshot.last_fence:
                with contextlib.suppress(StorageError):
                    self._leases.refresh()
            lease = self.snapshot.leases.get(fence)
            if lease is not None and not self._bell.ring(lease.holder.bell):
                quiet, self._talking_until = self._talking_until, time.monotonic() + _CONVERSATION_LASTS
                if quiet < time.monotonic():
                    self._bell.ring(self._bell.name)  # to cut the long wait short

    def stop_watching(self) -> None:
        self._leaving = True
        self._bell.ring(self._bell.name)
        if self._thread is not None:
            self._thread.join()

    def leave(self) -> None:
        try:
            others = self.snapshot.leases.keys() - {self.fence}
            self._leases.release()
            self.ring(others)
        finally:
            self._leases.fence = 0
            self._bell.close()

    def _renew(self) -> None:
        if (began := time.monotonic()) - self._renewed_at >= _RENEW_EVERY:
            self._leases.renew()
            if time.monotonic() - self._renewed_at > 2 * _RENEW_EVERY:  # what kept this one away may have kept all
                self._lenient_until = time.monotonic() + _RENEW_EVERY
            self._renewed_at = began

    def _remove_the_dead(self) -> LeaseSnapshot:
        others = {fence: lease for fence, lease in self._leases.refresh().leases.items() if fence != self.fence}
        strict = others and time.monotonic() >= self._lenient_until
        now = self._database.connection.now() if strict else -math.inf
        dead = [fence for fence, lease in others.items() if lease.expires < now or lease.holder.is_known_dead()]
        for fence in dead:
            holder = others[fence].holder
            fate = "has died" if holder.is_known_dead() else "did not renew its lease"
            log.warning("process %d on %r %s; other processes take over its agents", holder.pid, holder.host, fate)
            self._leases.end(fence, unless_renewed_past=others[fence].expires)
        return self._leases.refresh() if dead else self.snapshot
