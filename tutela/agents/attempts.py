"""The stored count of a task's attempts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from tutela.actors.future import Future


@dataclasses.dataclass
class StoredAttempts:
    recovering: bool
    is_owner: Callable[[], bool]
    save: Callable[[int], Future[None]]

    def may_start(self) -> bool:
        return self.is_owner()

    def record_retry(self, attempt: int) -> Future[None]:
        return self.save(attempt)
