"""The output of every command. Users' text is printed as plain text, never as markup or a terminal escape."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from tutela.core.text import printable

FAILED = 1
USAGE_ERROR = 2
_WIDEST_COLUMN = 40


def print_error(message: str) -> None:
    """Print an error or a notice on standard error."""
    print(f"tutela: {printable(message)}", file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 run" or "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Output:
    """Prints a command's result. Create it before any of the user's code runs, since that code may print too."""

    def __init__(self, *, as_json: bool, exclusive: bool = False) -> None:
        """With `as_json` or `exclusive`, everything else that is printed from now on goes to standard error."""
        self.as_json = as_json
        self._stream = _reserve_stdout() if as_json or exclusive else sys.stdout
        self._console = _console(self._stream) if self._stream.isatty() else None

    def line(self, *parts: str | tuple[str, str]) -> None:
        """Print one line. Each part is text, or a pair of text and its style."""
        styled = [(printable(part), "") if isinstance(part, str) else (printable(part[0]), part[1]) for part in parts]
        encoding = self._stream.encoding
        styled = [(text.encode(encoding, "backslashreplace").decode(encoding), style) for text, style in styled]
        if self._console is None:
            self._stream.write("".join(text for text, _ in styled) + "\n")
        else:
            self._console.print(Text.assemble(*styled), soft_wrap=True)

    def table(self, rows: Sequence[Sequence[str | tuple[str, str]]], indent: str = "") -> None:
        """Print rows in aligned columns. A long cell overflows and is never cut, so that an id can be copied."""
        styled = [
            [(printable(cell), "") if isinstance(cell, str) else (printable(cell[0]), cell[1]) for cell in row]
            for row in rows
        ]
        widths = [
            min(_WIDEST_COLUMN, max(cell_len(text) for text, _ in column)) for column in zip(*styled, strict=True)
        ]
        for row in styled:
            while not row[-1][0]:
                row.pop()
            padded = [
                (text + " " * (width - cell_len(text)) + "  ", style)
                for (text, style), width in zip(row[:-1], widths, strict=False)
            ]
            self.line(indent, *padded, row[-1])

    def json(self, document: Mapping[str, Any]) -> None:
        """Print one object on one line. A member that is an iterator is streamed as an array, to save memory."""
        write = self._stream.write
        write("{")
        for position, (name, value) in enumerate(document.items()):
            write(f"{', ' if position else ''}{json.dumps(name)}: ")
            if isinstance(value, Iterator):
                write("[")
                for index, item in enumerate(value):
                    write(f"{', ' if index else ''}{json.dumps(item)}")
                write("]")
            else:
                write(json.dumps(value))
        write("}\n")

    def flush(self) -> None:
        self._stream.flush()


@contextlib.contextmanager
def progress(describe: Callable[[], str]) -> Iterator[None]:
    """On a terminal, keep one line up to date below whatever is printed meanwhile. Another thread calls `describe`."""
    if not sys.stderr.isatty():
        yield
        return
    console, spinner = _console(sys.stderr), Spinner("dots")

    def draw() -> Spinner:
        spinner.text = Text(printable(describe()))
        return spinner

    with Live(
        console=console, get_renderable=draw, transient=True, refresh_per_second=8, redirect_stdout=sys.stdout.isatty()
    ):
        console.show_cursor()  # Keep it visible: a killed process could not restore it.
        yield


def _console(stream: TextIO) -> Console:
    return Console(file=stream, markup=False, emoji=False, highlight=False)


def _reserve_stdout() -> TextIO:
    """Return a private copy of standard output, and permanently redirect the original to standard error.

    It redirects the file descriptor, because subprocesses, C code and exit hooks write to that too.
    """
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return reserved
