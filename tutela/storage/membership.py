"""Keeps this process among those that serve an instance: renews its lease, ends dead peers' leases and reads its mail.

The store's writer calls `poll` and `wake`, and through them the listeners. The timer thread never uses the database:
it only asks the writer to poll. Any thread may call `holds`, and read `fence` and `snapshot`.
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
from tutela.storage.backends.base import Busy
from tutela.storage.database import Database
from tutela.storage.leases import LEASE_SECONDS, LeaseLost, LeaseSnapshot
from tutela.storage.process_identity import this_process
from tutela.storage.wakeup import open_wakeup

_RENEW_EVERY = LEASE_SECONDS / 4
_TRUSTED_FOR = LEASE_SECONDS - 1
"""Seconds after a renewal for which the lease is relied on. The last second is a safety margin."""
_POLL_ALONE = 0.5
_POLL_WITH_PEERS = 0.1
_POLL_FAST = 0.01
"""Seconds between polls while this process exchanges mail with a peer that wakeups do not reach."""
_POLL_FAST_FOR = 1.0


class Listener(Protocol):
    """What a higher layer implements to hear the results of a poll.

    The writer calls these methods. If one raises, the next poll tells every listener of the same event again.
    """

    def rejoined(self) -> None:
        """Handle the loss of this process's lease. It has a new one, which owns no agents yet."""

    def others_left(self, database: Database) -> None:
        """Take over stored work, because at least one lease has ended since the last call."""

    def read_mail(self, database: Database) -> None:
        """Read the mail for this process. This is called at every poll."""


class Membership:
    """This process's lease, and its view of the other processes that serve the instance."""

    def __init__(self, database: Database, node_id: str = "") -> None:
        self.listeners: list[Listener] = []
        self._node_id = node_id
        self._database = database
        self._leases = database.leases
        self._wakeup = open_wakeup()
        self._renewed_at = -math.inf
        self._lenient_until = -math.inf
        """Until this time, a peer's lease is not ended merely because it has expired."""
        self._poll_fast_until = -math.inf
        self._known_fence = 0
        """The fence that the listeners know this process by."""
        self._known_ended_count: int | None = None
        """The count of ended leases that the listeners last heard of. None makes the next poll tell them."""
        self._thread: threading.Thread | None = None
        self._stopping = False

    @property
    def fence(self) -> int:
        """The fence of this process's lease, or 0 while it holds none."""
        return self._leases.fence

    @property
    def snapshot(self) -> LeaseSnapshot:
        """The leases as they were last read from the store."""
        return self._leases.snapshot

    def holds(self, fence: int) -> bool:
        """Return True if that lease is this process's, and was renewed too recently for a peer to have ended it."""
        return fence == self._leases.fence != 0 and time.monotonic() - self._renewed_at < _TRUSTED_FOR

    def join(self) -> None:
        """Take a new lease, end those of dead peers, and wake the live peers so that they see this process."""
        began = time.monotonic()
        self._leases.join(this_process(self._wakeup.name, self._node_id))
        self._renewed_at, self._known_fence = began, self._known_fence or self.fence
        self._known_ended_count = self._end_dead_leases().ended_count
        self.wake(self.snapshot.leases.keys() - {self.fence})

    def start_polling(self, name: str, request_poll: Callable[[], object]) -> None:
        """Start the timer thread, which calls `request_poll` at each interval and at each wakeup."""

        def run_timer() -> None:
            while True:
                self._wakeup.wait(self._poll_interval())
                if self._stopping:
                    return
                request_poll()

        self._thread = threading.Thread(target=run_timer, name=f"tutela-{name}-store", daemon=True)
        self._thread.start()

    def poll(self, database: Database) -> None:
        """Renew the lease or take a new one, end the leases of dead peers, and tell the listeners."""
        try:
            if self.fence:
                self._renew()
                snapshot = self._end_dead_leases()
                if self.fence not in snapshot.leases:
                    raise self._leases.lose()
        except LeaseLost as error:
            log.warning("%s", error.message)
        if not self.fence:
            self.join()
        if listeners := tuple(self.listeners):
            if self.fence != self._known_fence:
                for listener in listeners:
                    listener.rejoined()
                self._known_fence, self._known_ended_count = self.fence, None
            if (ended_count := self.snapshot.ended_count) != self._known_ended_count:
                for listener in listeners:
                    listener.others_left(database)
                self._known_ended_count = ended_count
            for listener in listeners:
                listener.read_mail(database)

    def wake(self, fences: Iterable[int]) -> None:
        """Wake the holders of these leases. If one cannot be reached, poll faster for a while to get its reply."""
        for fence in fences:
            if fence > self.snapshot.last_fence:
                with contextlib.suppress(StorageError):
                    self._leases.refresh()
            lease = self.snapshot.leases.get(fence)
            if lease is not None and not self._wakeup.wake(lease.holder.wakeup_name):
                previous, self._poll_fast_until = self._poll_fast_until, time.monotonic() + _POLL_FAST_FOR
                if previous < time.monotonic():
                    self._wakeup.wake(self._wakeup.name)  # The timer thread is still in a long wait.

    def wake_nearby(self, *, including_self: bool = False) -> None:
        """Wake the holders of the leases that wakeups can reach. Any thread may call this."""
        for fence, lease in self.snapshot.leases.items():
            if not self._stopping and (including_self or fence != self.fence):
                self._wakeup.wake(lease.holder.wakeup_name)

    def stop_polling(self) -> None:
        """Stop the timer thread, and wait for it to end."""
        self._stopping = True
        self._wakeup.wake(self._wakeup.name)
        if self._thread is not None:
            self._thread.join()

    def leave(self) -> None:
        """End this process's lease, and wake the peers so that they take over at once."""
        try:
            others = self.snapshot.leases.keys() - {self.fence}
            self._leases.release()
            self.wake(others)
        finally:
            self._leases.fence = 0
            self._wakeup.close()

    def _poll_interval(self) -> float:
        if time.monotonic() < self._poll_fast_until:
            return _POLL_FAST
        return _POLL_WITH_PEERS if len(self.snapshot.leases) > 1 else _POLL_ALONE

    def _renew(self) -> None:
        """Renew the lease if that is due."""
        if (began := time.monotonic()) - self._renewed_at >= _RENEW_EVERY:
            self._leases.renew()
            # Whatever delayed this renewal, such as an outage of the database, may have delayed the peers' too.
            # They get time to renew before their leases are ended.
            if time.monotonic() - self._renewed_at > 2 * _RENEW_EVERY:
                self._lenient_until = time.monotonic() + _RENEW_EVERY
            self._renewed_at = began

    def _end_dead_leases(self) -> LeaseSnapshot:
        """End the lease of each peer that has died or has not renewed in time, and return the leases that remain."""
        others = {fence: lease for fence, lease in self._leases.refresh().leases.items() if fence != self.fence}
        check_expiry = others and time.monotonic() >= self._lenient_until
        now = self._database.connection.now() if check_expiry else -math.inf
        dead = [fence for fence, lease in others.items() if lease.expires < now or lease.holder.is_known_dead()]
        for fence in dead:
            holder = others[fence].holder
            reason = "has died" if holder.is_known_dead() else "did not renew its lease"
            try:
                with self._database.connection.waiting_briefly():
                    self._leases.end(fence, unless_renewed_past=others[fence].expires)
            except Busy:  # The peer is inside a transaction, which the server will end. A later poll tries again.
                continue
            log.warning(
                "process %d on %r %s; other processes take over its agents", holder.pid, holder.hostname, reason
            )
        return self._leases.refresh() if dead else self.snapshot
