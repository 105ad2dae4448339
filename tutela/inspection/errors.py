"""The error for asking about something that an instance does not have."""

from __future__ import annotations

from collections.abc import Collection

from tutela.core.text import brief, listing, suggestion


class NotFoundError(LookupError):
    """The instance has no such agent, workflow, run or actor. The web layer answers it with status 404."""


def unknown_name(kind: str, name: str, known: Collection[str]) -> NotFoundError:
    """Build the error for an unknown definition, suggesting a similar name or listing the known ones."""
    hint = suggestion(name, known) or f"; it knows {listing(known)}"
    return NotFoundError(f"this instance knows no {kind} named {brief(name)}{hint}")
