"""Draws one snapshot of an instance for `tutela top`. There is no I/O here."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from tutela.cli.render.output import counted
from tutela.core.text import printable

_Row = tuple[tuple[str, str], ...]
"""The text and style of each column."""

_NUMBERS = ("MAILBOX", "RESTARTS", "PID", "CPU", "MEMORY")
_STYLES = {"running": "green", "busy": "cyan", "idle": "dim", "down": "red", "dead": "red"}
_ACTIVE = ("running", "compensating", "waiting", "paused", "suspended")


def screen(snapshot: dict[str, Any], height: int | None = None, warning: str = "", *, encoding: str) -> Group:
    """Draw the heading and the tree within `height` lines, using only characters that `encoding` has."""

    def text(given: str, style: str = "") -> Text:
        safe = printable(given).encode(encoding, "backslashreplace").decode(encoding)
        return Text(safe, style, no_wrap=True, overflow="ellipsis" if unicode else "crop")

    unicode = encoding.startswith("utf")
    lines = ("├─ ", "└─ ", "│  ") if unicode else ("|- ", "`- ", "|  ")
    warning = warning or snapshot["overview"]["storage_error"] or ""
    heading = [text(line) for line in _heading(snapshot["overview"])] + [text(warning, "bold red")]
    rows = _fitted(snapshot["tree"], None if height is None else max(1, height - len(heading) - 1), lines)
    table = Table(box=None, pad_edge=False, expand=True, header_style="bold")
    table.add_column("NAME", ratio=1, no_wrap=True)
    table.add_column("KIND", no_wrap=True)
    table.add_column("STATUS", no_wrap=True)
    for title in _NUMBERS:
        table.add_column(title, justify="right", no_wrap=True)
    table.padding = (0, 1, 0, 0)
    for row in rows:
        table.add_row(*itertools.starmap(text, row))
    return Group(*heading, table)


def _heading(overview: dict[str, Any]) -> list[str]:
    rates = (overview["samples"] or [{"turns": 0, "attempts": 0, "failures": 0}])[-1]
    workers, active = overview["workers"], sum(overview["runs"][status] for status in _ACTIVE)
    return [
        f"{overview['name']}: {counted(sum(overview['agents'].values()), 'agent')}, {counted(active, 'active run')}, "
        f"{counted(overview['approvals'], 'approval')}, {workers['busy']} of {sum(workers.values())} workers busy",
        f"{rates['turns']:,.0f} turns/s, {rates['attempts']:,.0f} attempts/s, {rates['failures']:,.0f} failures/s, "
        f"{counted(overview['queued'], 'task')} queued",
    ]


def _fitted(tree: dict[str, Any], room: int | None, lines: tuple[str, str, str]) -> list[_Row]:
    """Return rows that fit in `room` lines. Each node's children are limited alike, so no branch crowds out others."""
    for most in (500, 100, 50, 30, 20, 15, 12, 10, 8, 6, 5, 4, 3):
        rows = list(_rows(tree, "", "", most, lines))
        if room is None or len(rows) <= room:
            return rows
    assert room is not None
    return [*rows[: room - 1], ((f"... {counted(len(rows) - room + 1, 'more line')}; see --path", "dim"),)]


def _rows(node: dict[str, Any], lead: str, indent: str, most: int, lines: tuple[str, str, str]) -> Iterator[_Row]:
    """Yield the rows of a node and its descendants, with at most `most` children for each."""
    cpu, memory = node["cpu"], node["memory"]
    yield (
        (lead + node["name"], "bold" if node["kind"] in ("instance", "node", "supervisor") else ""),
        (node["kind"], "dim"),
        (node["status"], _STYLES.get(node["status"], "yellow")),
        (f"{node['mailbox']:,}", "bold cyan" if node["mailbox"] else "dim"),
        (f"{node['restarts']:,}", "bold yellow" if node["restarts"] else "dim"),
        (str(node["pid"] or ""), "dim"),
        ("" if cpu is None else f"{cpu:.0f}%", ""),
        ("" if memory is None else f"{memory / 2**20:,.0f} MiB", ""),
    )
    middle, last, stem = lines
    shown = (
        node["children"]
        if node["kind"] in ("instance", "node") and node["child_count"] <= 8
        else node["children"][:most]
    )
    for position, child in enumerate(shown, 1):
        is_last = position == node["child_count"]
        yield from _rows(
            child, indent + (last if is_last else middle), indent + ("   " if is_last else stem), most, lines
        )
    if left := node["child_count"] - len(shown):
        yield ((f"{indent}{last}... {left:,} more", "dim"),)
