"""Undoing the limit on native threads that Ray gives an actor with no CPUs, which a node's workers would inherit."""

from __future__ import annotations

import os

import psutil

_VARIABLE = "OMP_NUM_THREADS"


def lift_ray_thread_limit() -> None:
    """In a node: unset `OMP_NUM_THREADS` if it was Ray that set it, and not the user.

    Ray sets it to 1 only where it is unset. A user sets it in the runtime environment, or where Ray is started, and
    then this process's parent has it too.
    """
    import ray

    if os.environ.get(_VARIABLE) != "1" or not ray.is_initialized():
        return
    if _VARIABLE in ray.get_runtime_context().runtime_env.get("env_vars", {}):
        return
    try:
        inherited = psutil.Process(os.getppid()).environ()
    except psutil.Error:  # Nothing shows who set it, so it stays.
        return
    if _VARIABLE not in inherited:
        del os.environ[_VARIABLE]
