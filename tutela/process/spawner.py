"""The host's end of the spawner. One thread owns each `Spawner`."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence

import psutil

from tutela.core.errors import ConfigurationError
from tutela.process import killing
from tutela.process.spawner_main import EXITED, FAILED, KILL, MESSAGE, READY, SPAWN, SPAWNED

# Not the host's main module, and not `-m`: multiprocessing inside an action would run that module again.
_BOOT = (
    "import sys; told = sys.argv[1:5]; sys.path[:] = sys.argv[5:]; del sys.argv[1:]; "
    "from tutela.process.spawner_main import main; main(*told)"
)
_WORTH_SHARING = (
    *("tutela.instance", "tutela.agents.agent", "tutela.workflows.runs"),
    *("pydantic.main", "pydantic.fields", "pydantic.plugin._loader"),
)
"""What the program has needed of these, its modules will need in a worker. The spawner imports them once for all."""


def check_platform() -> None:
    if sys.platform == "win32":
        raise ConfigurationError("worker processes need Linux or macOS; on Windows use WSL, or timeout=0 to run inline")


class Spawner:
    def __init__(self, entry: str, preload: Sequence[str]) -> None:
        """`entry` names the module whose `serve(descriptors)` each child runs."""
        self.ready = False
        self.failure: str | None = None
        self.socket, theirs = socket.socketpair()
        self._received = b""
        self._children: dict[int, psutil.Process] = {}
        package_home = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
        path = [*(entry for entry in sys.path if isinstance(entry, str)), package_home]
        shared = [name for name in _WORTH_SHARING if name in sys.modules]
        told = [str(theirs.fileno()), str(os.getpid()), entry, ",".join([*shared, *preload])]
        options = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]  # as multiprocessing does
        with theirs:
            try:
                self._process = subprocess.Popen(
                    [sys.executable, *options, "-c", _BOOT, *told, *path],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # Ctrl-C is for the host, which then stops its workers in order
                )
            except BaseException:
                self.socket.close()
                raise
        self.socket.setblocking(False)
        self.pid = self._process.pid

    def spawn(self, number: int, descriptors: Sequence[int]) -> None:
        with contextlib.suppress(OSError):  # a dead or stuck spawner shows in its silence
            socket.send_fds(self.socket, [MESSAGE.pack(SPAWN, number, 0)], descriptors)

    def kill(self, number: int, grace: float) -> None:
        with contextlib.suppress(OSError):
            self.socket.send(MESSAGE.pack(KILL, number, grace))

    def news(self) -> Iterator[tuple[int, int, int]]:
        """Yields (SPAWNED, number, pid) and (EXITED, number, code). Raises EOFError once the spawner has gone."""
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
            kind, number, figure = MESSAGE.unpack_from(self._received)
            if kind == FAILED:
                self.failure = self._received[MESSAGE.size :].decode(errors="replace")
                return
            self._received = self._received[MESSAGE.size :]
            if kind == READY:
                self.ready = True
                continue
            if kind == SPAWNED:
                with contextlib.suppress(psutil.Error):
                    self._children[number] = psutil.Process(int(figure))
            elif kind == EXITED:
                self._children.pop(number, None)
            yield kind, number, int(figure)

    def close(self, patience: float) -> int:
        """Have it kill its children and exit; do both for it if it does not. Returns its exit code."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
        try:
            self._process.wait(patience if self.ready else 0.05)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(psutil.Error):
                killing.kill_tree(psutil.Process(self.pid))
        for child in self._children.values():
            if child.is_running():
                killing.kill_tree(child)
        return self._process.wait()
