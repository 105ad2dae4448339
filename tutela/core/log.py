"""The `tutela` logger. It has no NullHandler, so crashes reach stderr where logging was never configured."""

from __future__ import annotations

import logging
import math
import time

from tutela.core.text import printable

log = logging.getLogger("tutela")

_QUIET_SECONDS, _MOST_SUBJECTS = 10.0, 1000


class Throttle:
    """Keeps a flood of one trouble from filling the log. Any thread may ask; a race costs one line more."""

    def __init__(self) -> None:
        self._logged: dict[str, float] = {}

    def allows(self, subject: str) -> bool:
        now = time.monotonic()
        if now - self._logged.get(subject, -math.inf) < _QUIET_SECONDS:
            return False
        if len(self._logged) >= _MOST_SUBJECTS:
            self._logged.clear()
        self._logged[subject] = now
        return True


def _make_printable(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(record.getMessage(), multiline=True), ()
    if record.exc_info:
        record.exc_text = printable(logging.Formatter().formatException(record.exc_info), multiline=True)
    return True


log.addFilter(_make_printable)
