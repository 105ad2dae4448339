from tutela.cli.signal_file.decode import Source
from tutela.cli.signal_file.parse import MAX_RECORD, Reader


def test_a_record_past_the_limit_spoils_no_other(tmp_path):
    path = tmp_path / "signals.jsonl"
    path.write_text('{"type": "large", "data": "' + "x" * MAX_RECORD + '"}\n{"type": "next"}')
    with Source(str(path)) as source:
        large, following = Reader(source)
    path.unlink()
    assert "limit of 67,108,864 characters" in large.content.message
    assert (following.line, following.content.type) == (2, "next")
