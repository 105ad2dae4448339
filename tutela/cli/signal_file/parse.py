"""Parses a signals file: JSON Lines, arrays, or pretty-printed objects one after another.

Only the current record is held in memory. The JSON parser finds the end of a good record. The end of a bad one is found
from its brackets and, since those may be what is wrong, from the indentation of the lines that follow.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from tutela.cli.signal_file.decode import CHUNK, UNDECODABLE, Source
from tutela.core import strict_json
from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal

MAX_RECORD = 64 * 2**20
"""The longest record, in characters."""

# What may lie between records: white space, commas, byte-order marks (which joining files leaves inside), DOS's
# end-of-file mark, and RFC 7464's separator.
_GAP = re.compile("[ \t\n,\ufeff\x1a\x1e]*")
_STRUCTURE = re.compile(r'["{}\[\],\n]')
_STRING_END = re.compile(r'["\\\n]')
_LONGEST_TOKEN = 12
"""An error this near the end of the text so far may only be half of `false` or of a `\\u` escape."""


class Entry(NamedTuple):
    """One record: its first line, its signal or the reason that it is bad, and its length in characters."""

    line: int
    content: Signal | InvalidInputError
    size: int = 0


class Reader:
    """Iterates over the records of a source, and continues past bad ones."""

    def __init__(self, source: Source, max_record: int = MAX_RECORD) -> None:
        self._source = source
        self._max_record = max_record
        self._text = ""
        self._at = 0
        self._line = 1
        self._indent = 0
        self._array_line: int | None = None
        """The line on which the current array began, or None outside an array."""

    def __iter__(self) -> Iterator[Entry]:
        bare = False  # True after an object outside any array. From then on, an array is a bad record.
        while first := self._skip_gap():
            line = self._line
            if first == "[" and self._array_line is None and not bare:
                self._array_line, self._at = line, self._at + 1
            elif first == "]" and self._array_line is not None:
                self._array_line, self._at = None, self._at + 1
            else:
                try:
                    event, size = self._take_object()
                except InvalidInputError as error:
                    yield Entry(line, InvalidInputError(error.message + self._skip_record()))
                    continue
                bare = bare or self._array_line is None
                yield Entry(line, _as_signal(event), size)
        if self._array_line is not None:
            yield Entry(self._array_line, InvalidInputError("the file ends before this array's closing ']'"))

    def _take_object(self) -> tuple[Any, int]:
        """Parse the object that starts here, and return it with its length. If it is bad, raise without moving."""
        if self._text[self._at] != "{":
            found = self._text[self._at : self._at + 20].partition("\n")[0]
            self._check_decoded(self._at + len(found))
            raise InvalidInputError(f"a signal must be a JSON object, got text that starts with {found!r}")
        while True:
            try:
                event, end = strict_json.DECODER.raw_decode(self._text, self._at)
                break
            except json.JSONDecodeError as error:
                self._read_more_or_raise(error)
            except RecursionError:
                raise InvalidInputError("the record is nested too deeply") from None
            except strict_json.NotFinite as error:
                raise InvalidInputError(f"not valid JSON: {error}") from None
            except ValueError:
                raise InvalidInputError("the record holds a number with too many digits") from None
        self._check_size(size := end - self._at)
        self._check_decoded(end)
        self._advance(end)
        return event, size

    def _read_more_or_raise(self, error: json.JSONDecodeError) -> None:
        """Read more text if the error may only mean that the record is incomplete. Otherwise raise it."""
        text, at = self._text, self._at
        # No token spans lines, so more text cannot mend an error that has a line end behind it.
        near_end = len(text) - error.pos <= _LONGEST_TOKEN and "\n" not in text[error.pos :]
        if near_end or error.msg.startswith("Unterminated string"):
            self._check_size(len(text) - at)
            if self._read_more():
                return
            raise InvalidInputError("not valid JSON: the file ends in the middle of the record")
        self._check_decoded(error.pos + 1)
        if text[error.pos] == "\n":
            problem = "the line ends in the middle of a string"
        else:
            problem = error.msg[0].lower() + error.msg[1:].removesuffix(" at")
        lines = text.count("\n", at, error.pos)
        place = f"on line {self._line + lines}" if lines else f"at character {error.pos - at + 1} of the record"
        raise InvalidInputError(f"not valid JSON: {problem} {place}")

    def _check_size(self, size: int) -> None:
        if size > self._max_record:
            raise InvalidInputError(f"the record is longer than the limit of {self._max_record:,} characters")

    def _check_decoded(self, end: int) -> None:
        if self._text.find(UNDECODABLE, self._at, end) >= 0:
            raise InvalidInputError(f"the record is not valid {self._source.encoding}; save the file as UTF-8")

    def _skip_record(self) -> str:
        """Move past the bad record that starts here. Return a suffix for the error message, saying what was skipped."""
        first = last = self._line
        indent, in_array, bracketed = self._indent, self._array_line is not None, self._peek() in "{["
        depth = 0
        while mark := self._skip_to(_STRUCTURE):
            if mark == "\n":
                if depth <= 0 and last == first:
                    return ""
                following = self._skip_gap()
                closes = following == "}" or (following == "]" and not (in_array and self._indent < max(indent, 1)))
                if not following or (self._indent <= indent and following != '"' and not closes):
                    break
                last = self._line
                continue
            if in_array and depth <= 0 and last == first and mark in ",]":
                return ""
            self._at += 1
            if mark == '"':
                self._skip_string()
            elif mark != ",":
                depth += 1 if mark in "{[" else -1
                if bracketed and depth <= 0 and self._indent <= indent:
                    return "" if last == first else f"; skipped to the end of line {last}"
        if last > first:
            return f"; skipped to the end of line {last}"
        if self._array_line == first and not self._peek():
            self._array_line = None  # Do not also report that the array is never closed.
            return "; skipped the rest of the line"
        return ""

    def _skip_string(self) -> None:
        while (mark := self._skip_to(_STRING_END)) not in ("", "\n"):
            self._at += 1
            if mark == '"':
                return
            if self._peek() not in ("", "\n"):
                self._at += 1

    def _skip_to(self, marks: re.Pattern[str]) -> str:
        """Move to the next match and return it. `marks` must match a line end, so that no line goes uncounted."""
        while (found := marks.search(self._text, self._at)) is None:
            self._at = len(self._text)
            if not self._read_more():
                return ""
        self._at = found.start()
        return found.group()

    def _skip_gap(self) -> str:
        """Move to the next significant character and return it, or return an empty string at the end."""
        indenting = False
        while True:
            gap = _GAP.match(self._text, self._at)
            assert gap is not None
            _, line_end, tail = gap.group().rpartition("\n")
            if line_end:
                self._indent, indenting = 0, True
            if indenting:
                self._indent += len(tail) - len(tail.lstrip(" \t"))
            self._advance(gap.end())
            if self._at < len(self._text):
                return self._text[self._at]
            if not self._read_more():
                return ""

    def _peek(self) -> str:
        return self._text[self._at] if self._at < len(self._text) or self._read_more() else ""

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        held = len(self._text) - self._at
        # Parsing starts over after each read, so double the text held to keep a long record's total cost linear.
        more = self._source.read(min(held, self._max_record - held + 1) if held > CHUNK else 0)
        self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)


def _as_signal(event: Any) -> Signal | InvalidInputError:
    try:
        return Signal.from_dict(event)
    except InvalidInputError as error:
        return error
