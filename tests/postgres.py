"""Runs the system's PostgreSQL server for tests, in a temporary folder. It listens only on a Unix socket."""

import atexit
import itertools
import os
import pwd
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

MISSING = "PostgreSQL's server is not installed; install the package postgresql, or put its pg_ctl on PATH"


def control_program():
    """Return the path of pg_ctl, or None. Debian keeps it off the PATH, in a folder for each version."""
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), key=lambda path: float(path.parts[-3]))
    return shutil.which("pg_ctl") or (str(installed[-1]) if installed else None)


def version():
    if program := control_program():
        return re.search(r"\d[\w.]*", subprocess.check_output([program, "--version"], text=True))[0]
    return None


class Postgres:
    def __init__(self, *, syncs=False):
        """Start a server. Syncing is off by default: no test cuts the power, and it makes each stop take seconds."""
        self._program = control_program()
        if self._program is None:
            raise RuntimeError(MISSING)
        self._folder = Path(tempfile.mkdtemp(prefix="tutela-pg-"))
        self._data = self._folder / "data"
        self._numbers = itertools.count(1)
        self._account = {}
        if os.getuid() == 0:  # The server refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)
            self._account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        atexit.register(self.remove)
        self._control("initdb", "-o", "--username=postgres --auth=trust --encoding=UTF8 --no-locale --no-sync")
        with (self._data / "postgresql.conf").open("a") as settings:
            settings.write(f"listen_addresses = ''\nunix_socket_directories = '{self._folder}'\nfsync = {syncs}\n")
        self.start()

    def new_database(self):
        import psycopg

        name = f"db{next(self._numbers)}"
        self.start()
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def start(self):
        if not self._is_running():
            self._control("start", "--log", str(self._folder / "log"))

    def stop(self, mode="fast"):
        if self._is_running():
            self._control("stop", "--mode", mode)

    def remove(self):
        atexit.unregister(self.remove)
        self.stop("immediate")
        shutil.rmtree(self._folder, ignore_errors=True)

    def _is_running(self):
        return (self._data / "postmaster.pid").exists()

    def _url(self, database):
        return f"postgresql://postgres@/{database}?host={self._folder}"

    def _control(self, *arguments):
        done = subprocess.run(
            [self._program, *arguments, "--pgdata", str(self._data)],
            cwd=self._folder,
            capture_output=True,
            text=True,
            **self._account,
        )
        if done.returncode:
            raise RuntimeError(f"pg_ctl {arguments[0]} failed: {done.stdout}{done.stderr}")
