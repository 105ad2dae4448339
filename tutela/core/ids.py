"""Unique ids in the form of a UUID: a random prefix for each process, then a counter.

One costs a tenth as much as `uuid4`. A forked child draws a new prefix.
"""

from __future__ import annotations

import itertools
import os
import time
import uuid

_prefix = ""
_count = itertools.count()
_last_sequence = 0


def _reseed() -> None:
    global _prefix, _count
    seed = uuid.uuid4()
    _prefix, _count = str(seed)[:24], itertools.count(seed.node >> 1)


def new_id() -> str:
    """Return a new id. Any thread may call this."""
    return f"{_prefix}{next(_count):012x}"


def next_sequence() -> int:
    """Return the real time in nanoseconds, raised if need be to exceed what this thread was given before."""
    global _last_sequence
    sequence = _last_sequence = max(time.time_ns(), _last_sequence + 1)
    return sequence


_reseed()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reseed)
