"""The `tutela` logger. It has no NullHandler, so crashes reach stderr where logging was never configured."""

from __future__ import annotations

import logging

from tutela.core.text import printable

log = logging.getLogger("tutela")


def _make_printable(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(record.getMessage(), multiline=True), ()
    if record.exc_info:
        record.exc_text = printable(logging.Formatter().formatException(record.exc_info), multiline=True)
    return True


log.addFilter(_make_printable)
