"""Draws a workflow's graph as a Mermaid flowchart."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

_SHAPES = {"human": "{{%s}}", "await": "{{%s}}", "sleep": "{{%s}}", "action": "[%s]", "terminal": "([%s])"}
_KEYWORDS = (
    *("end", "graph", "subgraph", "flowchart", "direction", "default", "interpolate"),
    *("class", "classDef", "style", "linkStyle", "click", "call", "href"),
)
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def flowchart(kinds: Mapping[str, str], arrows: Iterable[tuple[str, str, str]], first: str | None = None) -> str:
    """Return the flowchart's source.

    `kinds` has the kind of each node, by name. An arrow is a start, a label that may be empty, and an end. `first` is
    the node that an entry arrow points to.
    """
    ids = {
        name: name if _PLAIN_NAME.fullmatch(name) and name not in _KEYWORDS else f"_{position}"
        for position, name in enumerate(kinds)
    }
    lines = [ids[name] + _SHAPES.get(kind, "[[%s]]") % _quoted(name) for name, kind in kinds.items()]
    if first is not None:
        lines.append(f'_start((" ")) --> {ids[first]}')
    lines += [f"{ids[start]} {_arrow(label)} {ids[end]}" for start, label, end in arrows]
    return "\n    ".join(["flowchart TD", *lines]) + "\n"


def _arrow(label: str) -> str:
    return f"-->|{_quoted(label)}|" if label else "-->"


def _quoted(text: str) -> str:
    """Quote a label. Any character that Mermaid or a page could read as markup becomes an entity."""
    return '"' + re.sub(r"[^\w .,:*/-]", lambda found: f"#{ord(found.group())};", text) + '"'
