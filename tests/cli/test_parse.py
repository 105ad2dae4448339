import json
import os
import random
import tracemalloc

import pytest

from tutela import Signal
from tutela.cli.signal_file import decode
from tutela.cli.signal_file.decode import Source
from tutela.cli.signal_file.parse import Reader

EVENTS = [
    {"type": "a", "data": {"text": 'é "世" \\ 😀 \u2028 }],{', "items": [{"type": "inner"}, True, None, -1.5e10]}},
    {"type": "b", "subject": "x"},
    {"type": "c"},
]
ONE_EACH = [json.dumps(event, ensure_ascii=False) for event in EVENTS]
LAYOUTS = {
    "lines": "\n".join(ONE_EACH) + "\n",
    "escaped": "\n".join(map(json.dumps, EVENTS)),
    "blank lines": "\n \n" + "\n\n\t\n".join(ONE_EACH) + "\n\n",
    "joined files": "\n\ufeff".join(ONE_EACH),
    "array": json.dumps(EVENTS, ensure_ascii=False),
    "pretty array": json.dumps(EVENTS, indent=2),
    "pretty events": "\n".join(json.dumps(event, indent=4) for event in EVENTS),
    "no separator": "".join(ONE_EACH),
}


@pytest.fixture(params=[1, 7, 65536], ids="chunks of {}".format)
def read(request, tmp_path, monkeypatch):
    """Where the input happens to be cut into pieces must make no difference."""
    monkeypatch.setattr(decode, "CHUNK", request.param)

    def read(content, **options):
        path = tmp_path / "signals"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with Source(str(path)) as source:
            return list(Reader(source, **options))

    return read


def outline(entries):
    return [(line, content.type if isinstance(content, Signal) else None) for line, content, _ in entries]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_encoding_and_line_end(read, layout):
    lines = outline(read(LAYOUTS[layout]))
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        for mark, line_end in (("", "\n"), ("\ufeff", "\r\n"), ("", "\r")):
            entries = read((mark + LAYOUTS[layout].replace("\n", line_end)).encode(encoding))
            assert [entry.content.data for entry in entries] == [event.get("data") for event in EVENTS]
            assert outline(entries) == lines


@pytest.mark.parametrize("content", ["", "\n\n", "\ufeff", "[]", "[\n]\n"])
def test_no_records(read, content):
    assert read(content) == []


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (b'{"type": "x', "middle of a string"),
        (b'{"type": "x", "data":', "not valid JSON"),
        (b'{"type": "x", "data": [', "not valid JSON"),
        (b"{", "not valid JSON"),
        (b"{'type': 'x'}", "double quotes"),
        (b'{"type": "caf\xe9"}', "not valid UTF-8"),
        (b"\xff\xfe\xfd", "not valid UTF-8"),
        (b'{"type": "x", "data": NaN}', "NaN"),
        (b'{"type": "x", "data": 1e999}', "1e999 is not a finite number"),
        pytest.param(b'{"type": "x", "data": ' + b"9" * 5000 + b"}", "too many digits", id="digits"),
        (b"42", "must be a JSON object"),
        (b"it's not, {json", "must be a JSON object"),
        (b'["x", 1]', "must be a JSON object"),
        (b"}", "must be a JSON object"),
        (b"{}", "needs a 'type'"),
        (b'{"type": "x", "subject": 7}', "'subject'"),
    ],
)
def test_a_bad_line_costs_only_itself(read, bad, words):
    entries = read(b'{"type": "a"}\n\n' + bad + b'\n{"type": "b"}\n' + bad + b"\n" + bad)
    assert outline(entries) == [(1, "a"), (3, None), (4, "b"), (5, None), (6, None)]
    assert words in entries[1].content.message


def test_a_line_cut_anywhere_costs_only_itself(read):
    for length in range(1, len(ONE_EACH[0])):
        entries = read("\n".join([ONE_EACH[0][:length], *ONE_EACH[1:]]))
        assert outline(entries) == [(1, None), (2, "b"), (3, "c")], length


@pytest.mark.parametrize("indent", [None, 2])
def test_a_bad_element_costs_only_itself(read, indent):
    text = json.dumps([{"type": "a"}, {"data": ["BAD", {"type": "inner"}, "]}"]}, 5, {"type": "b"}], indent=indent)
    assert [kind for _, kind in outline(read(text.replace('"BAD"', "oops")))] == ["a", None, None, "b"]


@pytest.mark.parametrize("in_array", [False, True])
def test_what_is_nested_in_a_broken_pretty_event_is_never_run(read, in_array):
    text = json.dumps(EVENTS, indent=2) if in_array else LAYOUTS["pretty events"]
    for old, new in [('"data":', '"data'), ('"items": [', '"items": '), ('"a",', '"a"'), ("true", "{")]:
        entries = read(text.replace(old, new, 1))
        assert [kind for _, kind in outline(entries)] == [None, "b", "c"], new
        assert f"skipped to the end of line {entries[1].line - 1}" in entries[0].content.message


@pytest.mark.parametrize("tail", ["", ",", ', {"type": "b'])
def test_an_array_that_is_cut_off_is_reported(read, tail):
    assert outline(read('[{"type": "a"}' + tail)) == [(1, "a"), (1, None)]


def test_a_broken_utf16_character(read):
    content = '{"type": "\ud800x"}\n{"type": "a"}\n'.encode("utf-16", "surrogatepass")
    entries = read(content)
    assert outline(entries) == [(1, None), (2, "a")]
    assert "UTF-16" in entries[0].content.message


def test_too_large(read):
    entries = read(json.dumps({"type": "x", "data": "y" * 500}) + '\n{"type": "a"}', max_record=100)
    assert outline(entries) == [(1, None), (2, "a")]
    assert "limit of 100" in entries[0].content.message


@pytest.mark.parametrize("read", [65536], indirect=True)
def test_too_deep(read):
    entries = read('{"type": "x", "data": ' + "[" * 100_000 + "]" * 100_000 + '}\n{"type": "a"}')
    assert outline(entries) == [(1, None), (2, "a")]
    assert "too deeply" in entries[0].content.message


def test_random_damage_never_raises_or_loses_count_of_lines(read):
    chance = random.Random(1)
    for _ in range(150):
        content = bytearray(chance.choice(list(LAYOUTS.values())).encode())
        for _ in range(3):
            content[chance.randrange(4, len(content))] = chance.choice(b'{}[]",\\\n\xff x')
        entries = read(bytes(content) + b'\n{"type": "y"}\n{"type": "z"}')
        assert (content.count(b"\n") + 3, "z") in outline(entries), content


def test_a_record_from_a_pipe_does_not_wait_for_the_next():
    reading, writing = os.pipe()
    with Source(f"/dev/fd/{reading}") as source:
        entries = iter(Reader(source))
        for number, record in enumerate([b'{"type": "a"}\r', b"\nnonsense\n", b'{"type": "b"}'], 1):
            os.write(writing, record)
            assert next(entries).line == number
        os.close(writing)
        assert list(entries) == []
    os.close(reading)


@pytest.mark.parametrize(("start", "separator", "end"), [("", "\n", ""), ("[", ",", "]")])
def test_memory_stays_flat(tmp_path, start, separator, end):
    path = tmp_path / "signals"
    path.write_text(start + separator.join([json.dumps({"type": "a", "data": "x" * 2000})] * 4000) + end)
    tracemalloc.start()
    try:
        with Source(str(path)) as source:
            assert sum(isinstance(entry.content, Signal) for entry in Reader(source)) == 4000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 8
    finally:
        tracemalloc.stop()
