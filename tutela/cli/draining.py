"""Keeps a worker process up until Ctrl-C or SIGTERM, and then drains it. Django's `tutela_work` uses this too."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection

from tutela.cli.interrupts import POLL_INTERVAL, Interrupts
from tutela.cli.render.output import FAILED, print_error
from tutela.core.text import listing
from tutela.inspection.definitions import is_open
from tutela.instance import Instance

DRAIN_TIMEOUT = 25.0
"""Seconds. Kubernetes and Heroku send SIGKILL 30 seconds after SIGTERM."""
DRAIN_HELP = "The seconds that running tasks get after SIGTERM. The rest are then killed, and queued again."
QUEUE_HELP = "Work only this queue. It can be given several times."
WORKERS_HELP = "The most worker processes at once. The default is 32."


def work_until_stopped(
    instance: Instance,
    queues: Collection[str],
    interrupts: Interrupts,
    drain_timeout: float,
    meanwhile: Callable[[], object] = lambda: None,
) -> int:
    """Block until a signal has arrived and the instance has closed. Return the exit code."""
    what = f"queue{'s' * (len(queues) > 1)} {listing(sorted(queues))}" if queues else "the agents and runs"
    print_error(f"working {what} of instance {instance.name!r}; interrupt to stop")
    while not interrupts.exit_code and is_open(instance):
        meanwhile()
        time.sleep(POLL_INTERVAL)
    closing = instance.close(drain_timeout, block=False)
    if interrupts.exit_code:
        print_error(f"draining for up to {drain_timeout:g} seconds; interrupt again to kill")
    closing.get()
    return interrupts.exit_code or FAILED
