"""A relay in front of a test server, which goes silent at a chosen byte. It listens only on a Unix socket."""

import contextlib
import shutil
import socket
import tempfile
import threading
from pathlib import Path

from tests.postgres import url_of


class Relay:
    def __init__(self, server):
        self.folder = Path(tempfile.mkdtemp(prefix="tutela-relay-"))
        self.silent = threading.Event()
        """While this is set, nothing is passed on, not even that one end has closed."""
        self.round_trips = 0
        self._marker, self._extra = None, 0
        self._server = server
        self._sockets = [listener := socket.socket(socket.AF_UNIX)]
        listener.bind(str(self.folder / ".s.PGSQL.5432"))
        listener.listen()
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def url(self, database):
        return url_of(database, self)

    def go_silent_after(self, marker, extra=0):
        """Pass on what a client sends up to the end of `marker` and `extra` more bytes, and then go silent."""
        self._marker, self._extra = marker, extra

    def close(self):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                client, server = listener.accept()[0], socket.socket(socket.AF_UNIX)
                self._sockets += [client, server]
                server.connect(str(self._server.folder / ".s.PGSQL.5432"))
                for ends in ((client, server, True), (server, client, False)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target, is_request):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if self.silent.is_set():
                    continue
                self.round_trips += is_request
                if is_request and self._marker and self._marker in data:
                    data = data[: data.index(self._marker) + len(self._marker) + self._extra]
                    self._marker = None
                    self.silent.set()
                target.sendall(data)
            if not self.silent.is_set():
                target.shutdown(socket.SHUT_WR)
