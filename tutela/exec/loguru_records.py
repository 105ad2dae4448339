"""Forwarding loguru's records, which do not go through `logging`, from a child to the host's sinks.

Nothing here imports loguru in a child. Forwarding begins once a module that the host has too has imported it.
"""

from __future__ import annotations

import importlib
import logging
import sys
from collections.abc import Collection
from typing import Any

from tutela.process import compat

FIELD = "tutela_loguru"
"""The attribute of a `LogRecord` that holds the fields of the loguru record that it carries."""


def sinks() -> dict[int, str]:
    """Return a description of each sink of this process, by its id."""
    return {number: f"loguru {name}" for number, name in compat.loguru_sinks(_logger()).items()}


class LoguruForwarding:
    """A child's sink that passes each record to a `logging` handler. The main thread sets it up."""

    def __init__(self, handler: logging.Handler) -> None:
        self._handler = handler
        self._sink: int | None = None

    def take_over(self, replaced: Collection[int]) -> None:
        """Forward records from now on, and mute these sinks and the default one, which the host has too.

        They are not removed, because a later import may remove one by its id, as it could in the host.
        """
        if (logger := _logger()) is not None and compat.mute_loguru_sinks(logger, {0, *replaced} - {self._sink}):
            self._attach(logger)

    def restore(self) -> None:
        """Add the sink again if an action has removed it."""
        if self._sink is not None:
            self._attach(_logger())

    def _attach(self, logger: Any) -> None:
        if self._sink not in compat.loguru_sinks(logger):
            self._sink = logger.add(self._forward, level=0, format=lambda _: "", backtrace=False, diagnose=False)

    def _forward(self, message: Any) -> None:
        fields = dict(message.record)
        text, level, raised = fields.pop("message"), fields.pop("level"), fields.pop("exception")
        carried = {"msg": text, "levelno": level.no, "levelname": level.name, "exc_info": raised and tuple(raised)}
        self._handler.emit(logging.makeLogRecord({**carried, "name": "loguru", FIELD: fields}))


def emit(record: logging.LogRecord) -> None:
    """In the host: give loguru's sinks the record that a `LogRecord` has carried."""
    logger, fields = importlib.import_module("loguru").logger, getattr(record, FIELD)
    try:
        level = logger.level(record.levelname).name
    except ValueError:  # Only the child has defined that level.
        level = record.levelno
    patched = logger.patch(lambda own: own.update(fields, extra={**own["extra"], **fields["extra"]}))
    patched.opt(exception=record.exc_info).log(level, record.msg)


def _logger() -> Any:
    return getattr(sys.modules.get("loguru"), "logger", None)
