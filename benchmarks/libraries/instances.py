"""Tutela with its default options, for the cases that have no counterpart in a peer."""

from __future__ import annotations

from contextlib import nullcontext

from tutela import Instance


def in_memory() -> Instance:
    return Instance("bench")


def on_sqlite() -> Instance:
    return Instance("bench", storage="bench.db")


def sqlite_path() -> nullcontext[str]:
    return nullcontext("bench.db")
