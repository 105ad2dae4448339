"""What passes between the host and one worker. They share three things and no lock:

- a socket, which carries frames;
- a pipe of tickets. A job that is queued behind another starts only if the worker reads its ticket, and the host takes
  jobs back by reading the tickets first. The kernel gives each ticket to exactly one of them;
- a page of memory, where the worker notes which job it has reached and when that began. The host reads it when a limit
  passes or the worker dies, which saves a message for each job.

After SHARE a worker runs many jobs at once, so it has no use for tickets and reports each as BEGUN. It answers a STOP
with STOPPED.
"""

from __future__ import annotations

import socket
import struct

FRAME = struct.Struct("<IBq")
"""The length of the body, a kind, and the number of a job, an action or a nested call."""

# To the worker.
SETTINGS, SURROUNDINGS, DEFINE, RUN, ANSWER_VALUE, ANSWER_ERROR, SHARE, STOP = range(8)
# To the host. QUICK_VALUE is a VALUE that took under QUICK seconds; a REFUSAL is an ERROR from before the action.
QUICK_VALUE, VALUE, ERROR, REFUSAL, STDOUT, STDERR, LOG, CALL, CANCEL_CALL, BEGUN, STOPPED, SPAN = range(10, 22)
OUTPUT = STDOUT, STDERR, LOG, SPAN

RUN_HEAD = struct.Struct("<qdd???")
"""The action's number, the timeout, the deadline, whether it needs a ticket, whether another follows, and whether a
commit comes before the next."""

TAKEN, BEGAN_AT, BEGAN, ENDED = range(4)
"""Positions in the page: the last job read, the time and number of the last whose action began, and the last ended."""
PAGE_SIZE = 32
NOT_LOADING = -1
"""What a shared worker notes as TAKEN once it has read a job."""

NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)
"""For each send, since a host may have given that signal back its power to kill."""

QUICK = 0.001
SMALL = 16_384
"""Bytes. A larger body is not copied to join its header, and its job is not queued behind another."""

THROUGH_A_COMMIT = 0.004
"""Seconds for which a worker stays awake between two stored steps. One that sleeps there takes twice as long."""
_CALL_BITS = 24


def call_number(parent: int, count: int) -> int:
    """A nested call's number holds that of the job which made it, for a worker that has several."""
    return parent << _CALL_BITS | count % (1 << _CALL_BITS)


def parent_of(call: int) -> int:
    return call >> _CALL_BITS
