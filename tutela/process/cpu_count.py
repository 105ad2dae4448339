"""Counting the cores that this process can use, which in a container is less than the machine has."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> int:
    """Return the cores that this process may run on, or its cgroup's CPU quota, rounded up, if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # The system has no cgroups.
        for directory in _cgroup_directories(root):
            if (quota := _quota(directory)) is not None:
                cores = min(cores, math.ceil(quota))
    return cores


def _cgroup_directories(root: Path) -> Iterator[Path]:
    """Yield the directory of this process's cgroup and those of its ancestors, since the quota of each applies."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        if (group := groups.get(system.partition(" ")[0])) is not None:
            top, mounted_at = mount.split()[3:5]
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            yield from (root / mounted_at.lstrip("/") / each for each in (below, *below.parents))


def _quota(directory: Path) -> float | None:
    """Return a cgroup's quota in cores, from the files of version 2 or version 1, or None if it has none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # Version 2 writes "max" for no quota, and version 1 writes -1.
            quota, period = (int(word) for name in names for word in (directory / name).read_text().split())
            if quota > 0 and period > 0:
                return quota / period
    return None
