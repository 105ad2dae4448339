"""The tasks framework that the project uses, under one set of names.

That is `django.tasks`, unless Django is older than 6 or the project has the backport `django_tasks` in its apps.
"""

from __future__ import annotations

import importlib
import importlib.util
from typing import Any

from django.conf import settings

from tutela.core.errors import ConfigurationError


def _package() -> str:
    prefers_backport = settings.configured and any(app.startswith("django_tasks") for app in settings.INSTALLED_APPS)
    for name in ("django_tasks",) if prefers_backport else ("django.tasks", "django_tasks"):
        if importlib.util.find_spec(name) is not None:
            return name
    raise ConfigurationError("tutela.django needs Django 6 or the package django-tasks: install the extra `django`")


_PACKAGE = _package()
_IS_BACKPORT = _PACKAGE == "django_tasks"

base: Any = importlib.import_module(f"{_PACKAGE}.base")
signals: Any = importlib.import_module(f"{_PACKAGE}.signals")
_exceptions = importlib.import_module(f"{_PACKAGE}.exceptions")

task_backends: Any = importlib.import_module(_PACKAGE).task_backends
BaseTaskBackend: Any = importlib.import_module(f"{_PACKAGE}.backends.base").BaseTaskBackend
InvalidTask: type[Exception] = _exceptions.InvalidTaskError if _IS_BACKPORT else _exceptions.InvalidTask
TaskResultDoesNotExist: type[Exception] = _exceptions.TaskResultDoesNotExist
normalize_json = importlib.import_module("django_tasks.utils" if _IS_BACKPORT else "django.utils.json").normalize_json
