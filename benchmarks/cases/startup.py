"""A cold start. Nothing here may import a library, or what a library needs."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from benchmarks.cases.work import add_one
from benchmarks.figures import SECONDS, Figures, check
from benchmarks.libraries.pools import Pool


def first_result(size: int, library: Callable[[], AbstractContextManager[Pool]]) -> Figures:
    began = time.perf_counter()
    with library() as pool:
        check(pool(add_one).run(size), size + 1)
        return {SECONDS: time.perf_counter() - began}
