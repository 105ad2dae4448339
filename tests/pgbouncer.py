"""Runs the system's PgBouncer in transaction mode, in front of a test server. It listens only on a Unix socket."""

import atexit
import shutil
import subprocess

from tests.postgres import server_folder, url_of
from tests.waiting import until

MISSING = "PgBouncer is not installed; install the package pgbouncer"


def program():
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


class PgBouncer:
    def __init__(self, server, *, pool_size=2):
        """Start a pooler that hands out its sessions in turn, so that a client's transactions get different ones."""
        if program() is None:
            raise RuntimeError(MISSING)
        self.folder, self._account = server_folder("tutela-pgbouncer-")
        (self.folder / "users").write_text('"postgres" ""\n')
        (self.folder / "settings.ini").write_text(
            f"[databases]\n* = host={server.folder}\n"
            f"[pgbouncer]\nunix_socket_dir = {self.folder}\nlisten_port = 5432\nlogfile = {self.folder}/log\n"
            f"auth_type = trust\nauth_file = {self.folder}/users\n"
            f"pool_mode = transaction\ndefault_pool_size = {pool_size}\nserver_round_robin = 1\n"
        )
        self._process = None
        atexit.register(self.remove)
        self.start()

    def url(self, database):
        return url_of(database, self)

    def start(self):
        self._process = subprocess.Popen([program(), "--quiet", "settings.ini"], cwd=self.folder, **self._account)
        until(lambda: self._socket.exists() or self._process.poll() is not None)
        assert self._process.poll() is None, (self.folder / "log").read_text()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        for name in (self._socket, self._socket.with_name(f"{self._socket.name}.lock")):
            name.unlink(missing_ok=True)

    def remove(self):
        atexit.unregister(self.remove)
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def _socket(self):
        return self.folder / ".s.PGSQL.5432"
