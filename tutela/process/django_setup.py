"""Setting Django up in a worker or an actor's process as it is in the host. Only a host that uses Django imports it."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

from tutela.core.log import log
from tutela.core.text import summary
from tutela.process.pickling import TO_HOST, TO_WORKER

_described: tuple[object, bytes] = None, b""
"""In the host: a copy of `DATABASES`, and the description that was made with it."""
_applied = b""


def describe() -> bytes:
    """In the host: return what a child needs to set Django up, or empty bytes if the host has not set it up.

    The databases always travel. A test runner changes them in place, and a worker must not use the real ones instead.
    """
    global _described
    if not getattr(getattr(sys.modules.get("django.apps"), "apps", None), "ready", False):
        return b""
    settings = sys.modules["django.conf"].settings
    if _described[0] != settings.DATABASES:
        module = _module_of(settings)
        names = [] if module else [name for name in dir(settings) if name.isupper() and settings.is_overridden(name)]
        values = {}
        for name in {"DATABASES", *names}:
            try:
                values[name] = TO_WORKER.encode(getattr(settings, name), name)
            except Exception as error:  # It cannot be pickled, or Django refuses to give it.
                log.warning("workers do not get the Django setting %s: %s", name, summary(error))
        databases = {alias: dict(options) for alias, options in settings.DATABASES.items()}
        _described = databases, TO_WORKER.encode([module, values])
    return _described[1]


def apply(description: bytes) -> None:
    """In a child: set Django up, or follow a change of databases. A failure is logged, as few actions may need it."""
    global _applied
    if description == _applied or not description:
        return
    _applied = description
    try:
        module, encoded = TO_HOST.decode(description)
        _set_up(module, {name: TO_HOST.decode(value) for name, value in encoded.items()})
    except Exception as error:
        log.warning("a worker could not set Django up; do that in `Instance(worker_init=...)`: %s", summary(error))


def _module_of(settings: Any) -> str | None:
    """Return the name of the settings module, also under `override_settings`, or None after `settings.configure`."""
    while settings is not None and not getattr(settings, "SETTINGS_MODULE", None):
        settings = getattr(settings, "default_settings", None)
    return None if settings is None else str(settings.SETTINGS_MODULE)


def _set_up(module: str | None, values: dict[str, Any]) -> None:
    settings = importlib.import_module("django.conf").settings
    if module:
        os.environ["DJANGO_SETTINGS_MODULE"] = module
    elif not settings.configured:
        settings.configure(**values)
    for alias, options in values.get("DATABASES", {}).items():
        settings.DATABASES.setdefault(alias, {}).update(options)
    if importlib.import_module("django.apps").apps.ready:
        importlib.import_module("django.db").connections.close_all()
    else:
        importlib.import_module("django").setup()
