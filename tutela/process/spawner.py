"""The host's handle on one spawner process. `spawner_owner.py` says which thread may call what."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence

import psutil

from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError
from tutela.process import compat, killing
from tutela.process.spawner_main import EXITED, FAILED, KILL, MESSAGE, READY, SPAWN, SPAWNED

# The spawner starts with `-c`. If it had a main module, multiprocessing inside an action would run that module again.
_BOOT = (
    "import sys; args = sys.argv[1:6]; sys.path[:] = sys.argv[6:]; "
    "from tutela.process.spawner_main import main; main(*args)"
)
_WORTH_SHARING = (
    *("tutela.instance", "tutela.agents.agent", "tutela.workflows.runs"),
    *("pydantic.main", "pydantic.fields", "pydantic.plugin._loader"),
)
"""The spawner imports those of these that the host has imported, because the workers would each need them too."""
_LOSES_DESCRIPTORS = sys.platform == "darwin"
"""Whether the system may flush a socket that is closed while it is on its way to another process."""


def memory_file() -> int:
    """Return the descriptor of a new file that has no name."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create("tutela")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def check_platform() -> None:
    """Raise ConfigurationError on a system that cannot fork."""
    if sys.platform == "win32":
        raise ConfigurationError("worker processes need Linux or macOS; on Windows use WSL, or timeout=0 to run inline")


class Spawner:
    """A running spawner and its control socket."""

    def __init__(self, entry: str, preload: Sequence[str]) -> None:
        """`entry` names the module whose `serve(descriptors)` each child runs."""
        self.ready = False
        self.failure: str | None = None
        """Why it could not start, if it said so."""
        self.exit_code: int | None = None
        self.socket, theirs = socket.socketpair()
        self._received = b""
        self._children: dict[int, psutil.Process] = {}
        self._in_flight: dict[int, list[int]] = {}
        """Copies of the descriptors that were sent for each child, which stay open until the spawner has answered."""
        package_home = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
        path = [*(entry for entry in sys.path if isinstance(entry, str)), package_home]
        shared = [name for name in _WORTH_SHARING if name in sys.modules]
        options = compat.interpreter_options()
        with theirs, contextlib.ExitStack() as opened:
            try:
                # The host's command line goes in a file. Among the spawner's own arguments, `pkill -f` would match it.
                argv = opened.enter_context(open(memory_file(), "w+b"))
                argv.write(PLAIN.encode([*map(str, sys.argv)]))
                argv.seek(0)
                args = [
                    str(theirs.fileno()),
                    str(argv.fileno()),
                    str(os.getpid()),
                    entry,
                    ",".join([*shared, *preload]),
                ]
                self._process = subprocess.Popen(
                    [sys.executable, *options, "-c", _BOOT, *args, *path],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno(), argv.fileno()],
                    start_new_session=True,  # Only the host gets Ctrl-C, and it then stops its workers in order.
                )
            except BaseException:
                self.socket.close()
                raise
        self.socket.setblocking(False)
        self.pid = self._process.pid

    def spawn(self, number: int, descriptors: Sequence[int]) -> None:
        if _LOSES_DESCRIPTORS:
            copies = self._in_flight[number] = []
            with contextlib.suppress(OSError):  # The system is out of descriptors, so the send goes without them.
                copies.extend(map(os.dup, descriptors))
        with contextlib.suppress(OSError):  # The owner notices a dead or stuck spawner when no reply comes.
            socket.send_fds(self.socket, [MESSAGE.pack(SPAWN, number, 0)], descriptors)

    def kill(self, number: int, grace: float) -> None:
        with contextlib.suppress(OSError):
            self.socket.send(MESSAGE.pack(KILL, number, grace))

    def read_events(self) -> Iterator[tuple[int, int, int]]:
        """Yield (SPAWNED, number, pid) and (EXITED, number, code). Raise EOFError once the spawner has gone."""
        try:
            data = self.socket.recv(65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            raise EOFError
        self._received += data
        while len(self._received) >= MESSAGE.size:
            kind, number, value = MESSAGE.unpack_from(self._received)
            if kind == FAILED:
                self.failure = self._received[MESSAGE.size :].decode(errors="replace")
                return
            self._received = self._received[MESSAGE.size :]
            if kind == READY:
                self.ready = True
                continue
            self._release(number)
            if kind == SPAWNED:
                with contextlib.suppress(psutil.Error):
                    self._children[number] = psutil.Process(int(value))
            elif kind == EXITED:
                self._children.pop(number, None)
            yield kind, number, int(value)

    def close(self, timeout: float) -> None:
        """Tell the spawner to kill its children and exit. If it has not within `timeout` seconds, kill them all."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
        for number in list(self._in_flight):
            self._release(number)
        try:
            self._process.wait(timeout if self.ready else 0.05)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(psutil.Error):
                killing.kill_tree(psutil.Process(self.pid))
        for child in self._children.values():
            if child.is_running():
                killing.kill_tree(child)
        self.exit_code = self._process.wait()

    def _release(self, number: int) -> None:
        for descriptor in self._in_flight.pop(number, ()):
            os.close(descriptor)
