"""Tutela as the backend of `django.tasks` and of its backport. This package needs the extra `django`."""

from tutela.django.backend import Backend

__all__ = ["Backend"]
