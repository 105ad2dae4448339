"""`tutela work`: work an app's queues, agents and runs until it is stopped."""

from __future__ import annotations

import contextlib
import math
import time
from typing import Annotated, Any

import typer

from tutela.cli.draining import DRAIN_HELP, DRAIN_TIMEOUT, QUEUE_HELP, WORKERS_HELP, work_until_stopped
from tutela.cli.interrupts import Interrupts
from tutela.cli.loader import App, load_app
from tutela.cli.options import AppName
from tutela.cli.render.output import print_error
from tutela.cli.stores import InstanceName, Storage, instance_name
from tutela.core import checks
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.text import listing, suggestion
from tutela.inspection.definitions import is_open
from tutela.inspection.hosting import store_label, work_unless_working
from tutela.inspection.stored_runs import read_store
from tutela.instance import Instance
from tutela.queues.definition import Queue

EXAMPLE = "Example: tutela work tasks.py --storage shop.db --instance shop"


def work(
    app: AppName,
    storage: Storage = None,
    queue: Annotated[list[str] | None, typer.Option("--queue", metavar="NAME", help=QUEUE_HELP)] = None,
    instance: InstanceName = None,
    workers: Annotated[int | None, typer.Option(metavar="N", min=1, help=WORKERS_HELP)] = None,
    drain_timeout: Annotated[float, typer.Option(metavar="SECONDS", help=DRAIN_HELP)] = DRAIN_TIMEOUT,
) -> None:
    """Work an app's queues, agents and runs until Ctrl-C or SIGTERM, and then let running tasks finish.

    Any number of these can work one store, and a queue's limits hold across them all.
    """
    if storage is None:
        raise ConfigurationError("name the store with --storage URL, or in the variable TUTELA_STORAGE")
    limit = checks.seconds("--drain-timeout", drain_timeout)
    loaded = load_app(app)
    queues = _chosen(loaded, queue)
    own = [each for each in vars(loaded.module).values() if isinstance(each, Instance) and is_open(each)]
    given = own[0].name if instance is None and len(set(own)) == 1 else instance
    name = instance_name(storage, given)
    with Interrupts() as interrupts:
        if (opened := loaded.own_instance(name)) is None:
            options: dict[str, Any] = {} if workers is None else {"max_workers": workers}
            opened = Instance(name, agents=loaded.definitions, queues=queues, storage=storage, **options)
        else:
            _check_own(opened, storage, workers)
        with opened:
            worked = work_unless_working(opened, queues)
            if queue and set(worked) != set(queue):
                raise ConfigurationError(f"--queue has no effect: the app opens {name!r} to work {listing(worked)}")
            loaded.start_scheduled(opened)
            watch = _NewInstances(storage, name, is_needed=given is None)
            raise typer.Exit(work_until_stopped(opened, worked, interrupts, limit, watch.check))


def _chosen(app: App, names: list[str] | None) -> list[Queue]:
    """Return the app's queues that have these names, or all of them."""
    known = [each.name for each in app.queues]
    for name in names or ():
        if name not in known:
            hint = suggestion(name, known) or (f"; it has {listing(known)}" if known else "")
            raise ConfigurationError(f"the app has no queue {name!r} among its top-level names{hint}")
    return [each for each in app.queues if not names or each.name in names]


def _check_own(own: Instance, storage: str, workers: int | None) -> None:
    """Refuse options that an instance which the app opened on import cannot follow."""
    with read_store(storage, create=True) as store:
        if (label := store_label(own)) != store.label:
            raise ConfigurationError(
                f"the app opens instance {own.name!r} with {label or 'no storage'}, but --storage is {store.label}"
            )
    if workers is not None:
        raise ConfigurationError(f"--workers has no effect: the app opens {own.name!r}, so give that max_workers")


class _NewInstances:
    """Warns if a program opens the store under another name than the one that this command chose unasked.

    A worker that starts first on a new store takes the name "default", and would otherwise idle with no sign of why.
    """

    _LONGEST_PAUSE = 30.0

    def __init__(self, storage: str, name: str, *, is_needed: bool) -> None:
        self._storage = storage
        self._name = name
        self._pause = 0.5
        self._due = time.monotonic() + self._pause if is_needed else math.inf

    def check(self) -> None:
        if time.monotonic() < self._due:
            return
        self._pause = min(1.5 * self._pause, self._LONGEST_PAUSE)
        self._due = time.monotonic() + self._pause
        with contextlib.suppress(TutelaError), read_store(self._storage, create=False) as store:
            if others := [each for each in store.instances if each != self._name]:
                self._due = math.inf
                print_error(
                    f"the store now also holds instance {listing(others)}, whose tasks this process does not run; "
                    "to work those, start it with --instance NAME"
                )
