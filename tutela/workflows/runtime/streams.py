"""Where the steps of a run write their streams and their progress. Any thread may call.

A step's progress is a field of the step, so a snapshot has the latest, and the step's next commit stores it.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future, finished
from tutela.durable.entity import Entity
from tutela.exec.stream_reader import IN_MEMORY, IN_STORE, Source, Stream
from tutela.exec.streams import MemoryStream, Page, Sink
from tutela.storage import streams
from tutela.storage.schema import RUNS

_in_memory: weakref.WeakKeyDictionary[Entity, MemoryStream] = weakref.WeakKeyDictionary()
"""The streams of the runs that have no store. Each goes when its run does."""


def open_sink(run: Entity) -> Sink | None:
    """Return the place for a step's entries. An agent that has a workflow as its strategy keeps none.

    The caller holds `opening`.
    """
    if run.key[0] != RUNS:
        return None
    if run.store is not None:
        clock = run.cell.runtime.real_clock
        return streams.StoredStream(run.store, clock, run.key, run.ownership.fence, run.why_unwritable)
    return _in_memory.setdefault(run, MemoryStream(f"run {run.id!r}"))


def read(run: Entity, after: int) -> Future[Page]:
    """Read some of the entries that follow the one with that number, whichever process has the run."""
    if run.store is not None:
        run.cell.runtime.check_open()
        return run.store.read(lambda database: streams.read(database, run.key, after))
    stream = _in_memory.get(run)
    return finished(Page(after + 1, []) if stream is None else stream.read(after))


def stream_of(run: Entity, watch: Callable[[], Future[Any]], after: int) -> Stream:
    """Return a run's stream. `watch` asks the run to answer once it has ended."""
    return Stream(Source(functools.partial(read, run), watch, IN_MEMORY if run.store is None else IN_STORE), after)
