"""Usage: python -m tests.queues.host STORAGE. Works the queues below until its standard input closes."""

import fcntl
import os
import sys
import time

from tutela import Context, Instance, Queue, Rate

slots = Queue("slots", concurrency=3, key_concurrency=2, backoff=0)
rates = Queue("rates", rate=Rate(6, per=0.5), key_rate=Rate(2, per=0.5), backoff=0)
free = Queue("free", backoff=0)


def append(path, *fields):
    with open(path, "a") as file:
        file.write(" ".join(map(str, fields)) + "\n")


def lock_one(paths):
    """Lock the first free file. The kernel frees it when the process dies, so it is a true count of live attempts."""
    for path in paths:
        file = open(path, "w")  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
        else:
            return file
    return None


@slots.action
def occupy(ctx: Context, folder: str, key: str, seconds: float) -> int:
    limits = {"task": [ctx.idempotency_key], "key": [f"{key}-1", f"{key}-2"], "queue": ["1", "2", "3"]}
    locks = {limit: lock_one(f"{folder}/{name}.lock" for name in names) for limit, names in limits.items()}
    broken = [limit for limit, lock in locks.items() if lock is None]
    append(f"{folder}/starts", ctx.idempotency_key, ctx.attempt, os.environ["HOST_PID"], ",".join(broken) or "ok")
    time.sleep(seconds)
    for lock in filter(None, locks.values()):
        lock.close()
    return ctx.attempt


@rates.action
def stamp(folder: str, key: str) -> None:
    append(f"{folder}/stamps", time.time(), key)


@free.action
def note(ctx: Context, folder: str) -> None:
    append(f"{folder}/notes", ctx.idempotency_key, ctx.attempt)


if __name__ == "__main__":
    from tests.queues import host

    os.environ["HOST_PID"] = str(os.getpid())
    with Instance("shop", storage=sys.argv[1], queues=[host.slots, host.rates, host.free], max_workers=4):
        print("ready", flush=True)
        sys.stdin.read()
