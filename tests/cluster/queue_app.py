"""A queue that the tests work on a cluster."""

import os

import psutil

import tutela

jobs = tutela.Queue("jobs", concurrency=2)


@jobs.action
def ancestors(again: bool) -> tuple[list[int], str | None]:
    follow_up = tutela.enqueue(ancestors.bind(False)).id if again else None
    return [each.pid for each in psutil.Process(os.getpid()).parents()], follow_up
