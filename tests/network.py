"""A network of namespaces in which each host has its own link to the store, and nothing has a route out.

The test's own process stays outside, and reaches the store through its Unix socket.
"""

import os
import shutil
import subprocess

MISSING = "network namespaces need root, and the programs ip, unshare and nsenter"


def is_available():
    has_programs = all(map(shutil.which, ("ip", "unshare", "nsenter")))
    return has_programs and os.getuid() == 0 and subprocess.run(["unshare", "--net", "true"]).returncode == 0


class Namespace:
    """An empty network namespace. Its keeper reads a pipe, so it ends with the test's process at the latest."""

    def __init__(self):
        command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        self._keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.pid = self._keeper.pid
        assert self._keeper.stdout.readline(), MISSING
        self.ip("link set lo up")

    def command(self, *command, user=None, group=None, extra_groups=()):
        """Return the command line that runs `command` in this namespace, optionally as another user."""
        account = [] if user is None else [f"--setuid={user}", f"--setgid={group}"]
        return ["nsenter", f"--target={self.pid}", "--net", *account, "--", *map(str, command)]

    def ip(self, *lines):
        subprocess.run(self.command("ip", "-batch", "-"), input="\n".join(lines), text=True, check=True)

    def close(self):
        self._keeper.kill()
        self._keeper.communicate()


class Host(Namespace):
    def __init__(self, store, number):
        super().__init__()
        self._store, self._port = store, f"host{number}"
        store.ip(f"link add {self._port} type veth peer name store netns {self.pid}")
        self.ip(f"address add 192.0.2.{number + 1}/24 dev store", "link set store up")
        store.ip(f"link set {self._port} master switch up")

    def cut(self):
        """Drop every packet between this host and the store. Neither end is told."""
        self._store.ip(f"link set {self._port} nomaster")

    def mend(self):
        self._store.ip(f"link set {self._port} master switch")


class Network:
    """Pass this to `Postgres(network=...)`, and start each host's processes with its `command`."""

    store_address = "192.0.2.1"

    def __init__(self):
        self.store = Namespace()
        self._hosts = []
        self.store.ip(
            "link add switch address 02:00:00:00:00:01 type bridge",
            f"address add {self.store_address}/24 dev switch",
            "link set switch up",
        )

    def add_host(self):
        self._hosts.append(Host(self.store, len(self._hosts) + 1))
        return self._hosts[-1]

    def url(self, database):
        """Return the URL by which the hosts reach the store."""
        return f"postgresql://postgres@{self.store_address}/{database}"

    def close(self):
        for namespace in (*self._hosts, self.store):
            namespace.close()
