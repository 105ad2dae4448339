"""Signal files and pipes are read where `select` takes only sockets, as on Windows."""

import os
import select

import pytest

from tutela.cli.signal_file.decode import Source


@pytest.fixture(autouse=True)
def select_takes_only_sockets(monkeypatch):
    def refuse(*_):
        raise OSError(10038, "An operation was attempted on something that is not a socket")

    monkeypatch.setattr(select, "select", refuse)


def test_a_file(tmp_path):
    (tmp_path / "signals").write_bytes(b"one\r\ntwo\r\n")
    with Source(str(tmp_path / "signals")) as source:
        assert (source.read(100), source.read()) == ("one\ntwo\n", "")


def test_a_pipe_that_pauses_can_be_interrupted_and_loses_nothing():
    reading, writing = os.pipe()
    interrupts = []

    def check():
        if interrupts and interrupts.pop():
            raise KeyboardInterrupt

    with Source(f"/dev/fd/{reading}", check) as source:
        os.write(writing, b"first\n")
        assert source.read(1000) == "first\n"
        interrupts[:] = [True, False]
        with pytest.raises(KeyboardInterrupt):
            source.read()
        os.write(writing, b"second\n")
        os.close(writing)
        assert (source.read(), source.read()) == ("second\n", "")
    os.close(reading)
