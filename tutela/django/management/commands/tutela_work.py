"""`manage.py tutela_work`: run the project's tasks until it is stopped."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.db import connections
from django.utils.module_loading import autodiscover_modules

from tutela.cli.draining import DRAIN_HELP, DRAIN_TIMEOUT, QUEUE_HELP, WORKERS_HELP, work_until_stopped
from tutela.cli.interrupts import Interrupts
from tutela.core import checks
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.django import framework
from tutela.django.backend import Backend
from tutela.instance import Instance


class Command(BaseCommand):  # type: ignore[misc]
    help = "Run the project's tasks until Ctrl-C or SIGTERM, and then let the running ones finish."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--queue", action="append", default=[], metavar="NAME", help=QUEUE_HELP)
        parser.add_argument("--backend", default="default", metavar="ALIAS", help="The backend's key in TASKS.")
        parser.add_argument("--workers", type=int, metavar="N", help=WORKERS_HELP)
        parser.add_argument("--drain-timeout", type=float, default=DRAIN_TIMEOUT, metavar="SECONDS", help=DRAIN_HELP)

    def handle(self, *_: object, **options: Any) -> None:
        try:
            code = _work(options["backend"], options["queue"], options["workers"], options["drain_timeout"])
        except TutelaError as error:
            raise CommandError(error.message, returncode=2 if isinstance(error, ConfigurationError) else 1) from None
        raise SystemExit(code)


def _work(alias: str, names: list[str], workers: int | None, drain_timeout: float) -> int:
    if alias not in framework.task_backends or not isinstance(backend := framework.task_backends[alias], Backend):
        raise ConfigurationError(f'TASKS[{alias!r}] must have "BACKEND": "tutela.django.Backend"')
    limit = checks.seconds("--drain-timeout", drain_timeout)
    options: dict[str, Any] = {}
    if workers is not None:
        options["max_workers"] = checks.whole_number("--workers", workers, minimum=1)
    autodiscover_modules("tasks")  # A `retry_if` runs in this process, and a mistake in a module shows at once.
    storage, queues = backend.__tutela_work__(names)
    connections.close_all()
    with (
        Interrupts() as interrupts,
        Instance(backend.instance, storage=storage, queues=queues, preload=_PRELOAD, **options) as instance,
    ):
        return work_until_stopped(instance, {queue.name for queue in queues}, interrupts, limit)


_PRELOAD = ("django.db.models", "django.urls", "tutela.queues.requests")
"""The larger modules that every worker needs, and that can be imported before Django is set up."""
