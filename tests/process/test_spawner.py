import select
import socket

import psutil

from tutela.process import spawner


def test_on_macos_a_sent_socket_stays_open_until_the_spawner_answers(monkeypatch):
    """The send is dropped here, as macOS may drop it, so only the host's own copy can keep the socket open."""
    monkeypatch.setattr(spawner, "_LOSES_DESCRIPTORS", True)
    send = socket.send_fds
    monkeypatch.setattr(socket, "send_fds", lambda control, data, _: send(control, data, []))
    started = spawner.Spawner("tutela.isolated.child_main", [])
    try:
        before = psutil.Process().num_fds()
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                started.spawn(1, [theirs.fileno()])
            assert not select.select([ours], [], [], 0)[0]
            while not list(started.read_events()):
                select.select([started.socket], [], [])
            assert ours.recv(1) == b""
        assert psutil.Process().num_fds() <= before
    finally:
        started.close(2)
