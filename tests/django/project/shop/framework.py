"""Django's own tasks from version 6, and the backport before."""

import importlib

import django

_PACKAGE = "django.tasks" if django.VERSION >= (6,) else "django_tasks"
tasks, signals, exceptions = (importlib.import_module(_PACKAGE + name) for name in ("", ".signals", ".exceptions"))
task = tasks.task
