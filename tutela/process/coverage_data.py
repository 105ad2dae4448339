"""Saving what coverage.py has measured in a worker or an actor's process."""

from __future__ import annotations

import sys

from tutela.core.log import log
from tutela.core.text import summary


def save() -> None:
    """Save the data, if coverage.py is measuring this process.

    A child does this before each answer, because it will end by a kill, which runs none of coverage.py's exit hooks.
    """
    if "coverage" not in sys.modules:
        return
    measurer = getattr(sys.modules["coverage"], "Coverage", None)  # The user's own module may have that name.
    try:
        if measurer is not None and (running := measurer.current()) is not None:
            running.save()
    except Exception as error:
        log.warning("coverage.py could not save its data: %s", summary(error))
