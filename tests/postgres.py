"""Runs the system's PostgreSQL server for tests, in a temporary folder.

It listens on a Unix socket, and on TCP only inside a network from `tests.network`.
"""

import atexit
import itertools
import os
import pwd
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from tests.waiting import until

MISSING = "PostgreSQL's server is not installed; install the package postgresql, or put its pg_ctl on PATH"


def control_program():
    """Return the path of pg_ctl, or None. Debian keeps it off the PATH, in a folder for each version."""
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), key=lambda path: float(path.parts[-3]))
    return shutil.which("pg_ctl") or (str(installed[-1]) if installed else None)


def version():
    if program := control_program():
        return re.search(r"\d[\w.]*", subprocess.check_output([program, "--version"], text=True))[0]
    return None


def server_folder(prefix):
    """Make a folder for a server. Return it, and the options with which `subprocess` runs the server as its owner."""
    folder = Path(tempfile.mkdtemp(prefix=prefix))
    if os.getuid() != 0:
        return folder, {}
    nobody = pwd.getpwnam("nobody")  # The servers refuse to run as root.
    os.chown(folder, nobody.pw_uid, nobody.pw_gid)
    return folder, {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def database_of(url):
    return urlsplit(url).path.removeprefix("/")


def url_of(database, *servers):
    """Return a URL that tries these servers in turn."""
    return f"postgresql://postgres@/{database}?host={','.join(str(server.folder) for server in servers)}"


class Postgres:
    def __init__(self, *, syncs=False, standby_of=None, network=None):
        """Start a server. Syncing is off by default: no test cuts the power, and it makes each stop take seconds.

        With `standby_of`, it is a streaming standby of that server. With `network`, it runs as that network's store.
        """
        self._program = control_program()
        if self._program is None:
            raise RuntimeError(MISSING)
        self._folder, self._account = server_folder("tutela-pg-")
        self._network = network
        self._data = self._folder / "data"
        self._numbers = itertools.count(1)
        atexit.register(self.remove)
        if standby_of is None:
            self._control("initdb", "-o", "--username=postgres --auth=trust --encoding=UTF8 --no-locale --no-sync")
        else:
            source = ["--dbname", url_of("postgres", standby_of), "--checkpoint=fast"]
            self._run(
                Path(self._program).resolve().with_name("pg_basebackup"), *source, "--write-recovery-conf", "--no-sync"
            )
        if network is not None:
            with (self._data / "pg_hba.conf").open("a") as rules:
                rules.write("host all all samenet trust\n")
        with (self._data / "postgresql.conf").open("a") as settings:
            settings.write(f"listen_addresses = '{network.store_address if network else ''}'\n")
            settings.write(f"unix_socket_directories = '{self._folder}'\nfsync = {syncs}\n")
        self.start()

    @property
    def folder(self):
        """The folder of the server's socket."""
        return self._folder

    def sql(self, statement, database="postgres"):
        import psycopg

        with psycopg.connect(self._url(database), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def catch_up_with(self, primary):
        """Wait until this standby has applied everything that the primary has written."""
        [(position,)] = primary.sql("SELECT pg_current_wal_flush_lsn()::text")
        until(lambda: self.sql(f"SELECT pg_last_wal_replay_lsn() >= '{position}'") == [(True,)])

    def stop_following(self):
        """Make this standby lag: it receives nothing more."""
        self.sql("ALTER SYSTEM SET primary_conninfo = ''")
        self.sql("SELECT pg_reload_conf()")
        until(lambda: self.sql("SELECT count(*) FROM pg_stat_wal_receiver") == [(0,)])

    def promote(self):
        self._control("promote")

    def new_database(self):
        name = f"db{next(self._numbers)}"
        self.start()
        self.sql(f"CREATE DATABASE {name}")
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
        return url_of(database, self)

    def _control(self, *arguments):
        self._run(self._program, *arguments)

    def _run(self, program, *arguments):
        command, account = [program, *arguments, "--pgdata", str(self._data)], self._account
        if self._network is not None:  # Only root may enter the namespace, so the account changes after that.
            command, account = self._network.store.command(*command, **account), {}
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True, **account)
        if done.returncode:
            raise RuntimeError(f"{Path(program).name} {arguments[0]} failed: {done.stdout}{done.stderr}")
