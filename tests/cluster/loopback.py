"""Keeping Ray on this machine. Tests and benchmarks call `confine` before they import it.

Left to itself Ray asks cloud metadata addresses where it is running, and routes to a public address to learn its own.
"""

import atexit
import ctypes
import fcntl
import functools
import os
import shutil
import socket
import struct
import sys
import tempfile
import warnings
from pathlib import Path

_NEW_NETWORK, _NEW_USER = 0x40000000, 0x10000000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x1


@functools.cache
def confine():
    """Restrict this thread, and every process it starts from now on, to loopback. This cannot be undone."""
    assert "ray" not in sys.modules, "Ray reads these settings when it is imported"
    home = Path(tempfile.mkdtemp(prefix="ray-"))  # Ray writes its authentication token here too.
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")  # This stops Ray's cloud lookups.
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(
        HOME=str(home), RAY_TMPDIR=str(home), RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"
    )
    if _leave_the_network():
        with socket.socket() as any_socket:
            fcntl.ioctl(any_socket, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    else:
        warnings.warn("no network namespace can be made here, so only Ray's settings keep it on loopback", stacklevel=1)


def _leave_the_network():
    if sys.platform != "linux":
        return False
    unshare, user, group = ctypes.CDLL(None).unshare, os.getuid(), os.getgid()
    if unshare(_NEW_NETWORK) == 0:
        return True
    if unshare(_NEW_USER | _NEW_NETWORK) != 0:
        return False
    for name, text in (("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1")):
        Path("/proc/self", name).write_text(text)
    return True
