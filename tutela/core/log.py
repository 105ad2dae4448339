"""The `tutela` logger. It has no NullHandler, so crashes reach stderr where logging was never configured."""

from __future__ import annotations

import logging
import math
import time

from tutela.core.text import printable

log = logging.getLogger("tutela")

_THROTTLE_SECONDS, _MAX_SUBJECTS = 10.0, 1000


class Throttle:
    """A rate limit that keeps one repeated problem from filling the log.

    Any thread may use it. It has no lock, because a race costs only one extra line.
    """

    def __init__(self) -> None:
        self._logged: dict[str, float] = {}

    def allows(self, subject: str) -> bool:
        """Return True if a line about `subject` may be logged now, and if so start a new interval for it."""
        now = time.monotonic()
        if now - self._logged.get(subject, -math.inf) < _THROTTLE_SECONDS:
            return False
        if len(self._logged) >= _MAX_SUBJECTS:
            self._logged.clear()
        self._logged[subject] = now
        return True


def _make_printable(record: logging.LogRecord) -> bool:
    """Escape the control characters in a log record, because it may hold users' text."""
    record.msg, record.args = printable(record.getMessage(), multiline=True), ()
    if record.exc_info:
        record.exc_text = printable(logging.Formatter().formatException(record.exc_info), multiline=True)
    return True


log.addFilter(_make_printable)
