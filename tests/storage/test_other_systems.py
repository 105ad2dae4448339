"""What macOS and Windows do differently, simulated on this system."""

import functools
import os
import select
import socket
import subprocess
import sys
import types

import psutil
import pytest

from tests.storage.counting import add
from tests.waiting import is_running, until
from tutela import Instance
from tutela.storage import process_identity, wakeup
from tutela.storage.backends import sqlite_locks


def pretend(monkeypatch, platform):
    for module in (process_identity, wakeup, sqlite_locks):
        monkeypatch.setattr(module, "sys", types.SimpleNamespace(platform=platform))


def test_a_step_of_the_clock_on_macos_makes_no_live_process_dead(monkeypatch):
    pretend(monkeypatch, "darwin")
    with subprocess.Popen([sys.executable, "-Sc", "input()"], stdin=subprocess.PIPE) as process:
        started = process_identity._start_time(process.pid)
        other = process_identity.this_process("wakeup")._replace(pid=process.pid, started=started)
        monkeypatch.setattr(psutil.Process, "create_time", lambda _: started + 3600)
        assert not other.is_known_dead()
        process.kill()
        until(lambda: not is_running(process.pid))
        assert other.is_known_dead()
    assert other.is_known_dead()


def test_no_signal_is_sent_to_a_peer_on_windows(monkeypatch):
    pretend(monkeypatch, "win32")
    monkeypatch.setattr(psutil, "pid_exists", lambda pid: pid in psutil.pids())
    monkeypatch.setattr(os, "kill", lambda *_: pytest.fail("signal 0 is Ctrl-C on Windows"))
    assert not process_identity.this_process("wakeup").is_known_dead()


def test_a_store_works_without_unix_sockets_and_poll(storage_url, monkeypatch):
    pretend(monkeypatch, "win32")
    monkeypatch.setattr(socket, "socketpair", functools.partial(socket.socketpair, socket.AF_UNIX))  # Windows has one.
    monkeypatch.delattr(socket, "AF_UNIX")
    monkeypatch.delattr(select, "poll")
    for expected in (1, 2):
        with Instance("shop", storage=storage_url) as shop:
            assert add(shop) == expected


def test_a_drive_letter_is_not_a_scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "C:").mkdir()
    Instance("shop", storage="C:/shop.db").close()
    assert (tmp_path / "C:" / "shop.db").exists()
