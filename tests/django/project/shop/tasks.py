import os
import pathlib
import subprocess
import time

from django.db import connection, transaction
from django.dispatch import receiver

from shop.framework import signals, task
from shop.models import Note
from tutela import Snooze


class OutOfStock(Exception):
    pass


def is_worth_retrying(error):
    return not isinstance(error.__cause__, OutOfStock)


@task
def echo(*args, **kwargs):
    return [args, kwargs]


@task(retries=0)
def once(value):
    return value


@task
def write(text):
    return Note.objects.create(text=text).pk


@task
def read(pk):
    return Note.objects.get(pk=pk).text


@task
async def read_async(pk):
    return (await Note.objects.aget(pk=pk)).text


@task(retries=5, backoff=0, retry_if=is_worth_retrying)
def fail():
    raise OutOfStock("no tea")


@task(takes_context=True, retries=2, backoff=0)
def third_time(context):
    if context.attempt < 3:
        raise ValueError(context.attempt)
    return [context.task_result.id, len(context.task_result.errors)]


@task(takes_context=True, retries=0)
def snooze(context):
    if context.attempt == 1:
        raise Snooze(0)
    return "awake"


@task(timeout=1, retries=0)
def hang():
    pathlib.Path("child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
    time.sleep(600)


@task
def unstorable():
    return object()


@task
def fan_out():
    with transaction.atomic():
        return read.enqueue(Note.objects.create(text="inner").pk).id


@task
def connect():
    """Return whether the task found a connection open, and leave one open."""
    was_open = connection.connection is not None
    Note.objects.count()
    return [os.getpid(), was_open]


@task(backoff=0)
def wait_for_file(name):
    pathlib.Path(f"{name}.began").touch()
    while not pathlib.Path(name).exists():
        time.sleep(0.01)
    return name


@receiver([signals.task_enqueued, signals.task_started, signals.task_finished])
def record(task_result, **_):
    with open("signals", "a") as file:
        file.write(f"{task_result.id} {task_result.status}\n")
