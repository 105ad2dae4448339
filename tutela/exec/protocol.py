"""The protocol between the host and one worker. They share three things, and no lock:

- A socket carries frames (`process/framing.py`). A frame's number is that of an attempt, an action or a nested call.
- A pipe holds start tokens, one byte each. An attempt that is queued behind another starts only if the worker reads a
  token, and the host takes attempts back by reading the tokens first. The kernel gives each token to only one of them.
- A status page in shared memory records which attempt the worker has reached and when that began. The host reads it
  when a limit passes or the worker dies, which saves a message for each attempt.

After GO_ASYNC a worker runs many attempts at once. It then uses no tokens, reports each attempt as BEGUN, and answers a
STOP with STOPPED.
"""

from __future__ import annotations

import struct

# The kinds of frame are plain ints, because reading an enum's member costs several times as much on each round trip.

# From the host to the worker.
SETTINGS, ENVIRONMENT, DEFINE, RUN, ANSWER_VALUE, ANSWER_ERROR, GO_ASYNC, STOP, INIT, NESTED_ITEM = range(10)
NESTED_ANSWERS = frozenset({ANSWER_VALUE, ANSWER_ERROR, NESTED_ITEM})
"""The frames about a nested call. NESTED_ITEM has something that the call streamed, and comes before its answer."""

# From the worker to the host. QUICK_VALUE is a VALUE that took less than QUICK seconds. REFUSAL is an ERROR that was
# raised before the action began.
QUICK_VALUE, VALUE, ERROR, REFUSAL, STDOUT, STDERR, LOG, CALL, CANCEL_CALL, BEGUN, STOPPED, SPAN, LOADED = range(10, 23)
ENTRY, PROGRESS = range(23, 25)
ITEMS = frozenset({ENTRY, PROGRESS})
"""What an attempt gave to `ctx.stream` and to `ctx.progress`."""
TO_ATTEMPT, FROM_ATTEMPT = range(30, 32)
"""A message to a running attempt, and one from it. See `link.py`."""
VALUES = frozenset({QUICK_VALUE, VALUE})
RESULTS = VALUES | {ERROR, REFUSAL}
OUTPUT = frozenset({STDOUT, STDERR, LOG, SPAN})

RUN_HEADER = struct.Struct("<qdd???")
"""The start of a RUN frame's body, before the `RunRequest`.

It holds the action's number, the timeout, the deadline, whether the attempt needs a start token, whether another
attempt follows it, and whether the host will commit to its store before it sends the next. With a timeout of 0 the
worker only loads the action, and answers LOADED.
"""

TAKEN, BEGAN_AT, BEGAN, ENDED, SPENT, HELD_BY, HELD_SINCE = range(7)
"""Positions in the status page.

They hold the last attempt that the worker read, the start time and number of the last whose action began, and the
last that ended. SPENT is set by a worker that wants to be replaced. HELD_BY is the linked attempt whose code has
an async worker's loop, if one has, and HELD_SINCE is when it got it.
"""
PAGE_SIZE = 56
NOT_LOADING = -1
"""What an async worker writes to TAKEN once it has loaded an attempt's action and input."""

QUICK = 0.001
"""An action that returns within this many seconds counts as quick. It is worth spinning for, and may be batched."""

SPIN = 0.0003
"""Seconds for which a worker spins for its next call. Past that, spinning would cost far more than waking does."""

SPIN_THROUGH_COMMIT = 0.004
"""Seconds for which a worker spins between two stored steps. A step takes twice as long if the worker sleeps there."""

_CALL_BITS = 24


def call_number(parent: int, count: int) -> int:
    """Return a nested call's number. It includes the number of the parent attempt, since an async worker has many."""
    return parent << _CALL_BITS | count % (1 << _CALL_BITS)


def parent_of(call: int) -> int:
    """Return the number of the attempt that made a nested call."""
    return call >> _CALL_BITS
