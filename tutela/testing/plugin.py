"""Fixtures for pytest.

pytest loads this file for every suite on a machine that has Tutela installed. So it does nothing to a test that asks
for none of its fixtures, and imports Tutela only inside them. The wheel also carries it as the top-level module
`pytest_tutela`, which pytest can load without importing the package.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    import psutil

    from tutela.instance import Instance
    from tutela.testing.clock import ManualClock

_CLOSE_TIMEOUT = 2.0
_TIME_TO_EXIT = 1.0
"""Seconds for a process that the test has told to end, but has not waited for."""
_STDLIB_SERVICES = ("multiprocessing.resource_tracker", "multiprocessing.forkserver")
"""The standard library starts these at first use and keeps them until exit."""

_INSTANCE: pytest.StashKey[Instance] = pytest.StashKey()
_numbers = itertools.count(1)


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the `--tutela-inline` flag."""
    parser.addoption(
        "--tutela-inline", action="store_true", help="run the actions of tutela_instance in the test's own process"
    )


def pytest_configure(config: pytest.Config) -> None:
    """Register the `tutela` marker."""
    config.addinivalue_line("markers", "tutela(**options): options for the Instance of the tutela_instance fixture")


@pytest.fixture
def tutela_clock(tutela_no_leaks: None) -> ManualClock:
    """A ManualClock. In a test that asks for it, it drives `tutela_instance`."""
    from tutela.testing.clock import ManualClock

    return ManualClock()


@pytest.fixture
def tutela_instance(request: pytest.FixtureRequest, tutela_no_leaks: None) -> Iterator[Instance]:
    """An Instance for this test alone, which `tutela.run` uses too. `@pytest.mark.tutela(...)` sets its options."""
    from tutela.instance import Instance

    options: dict[str, Any] = {"name": f"pytest-{next(_numbers)}"}
    if "tutela_clock" in request.fixturenames:
        options["clock"] = request.getfixturevalue("tutela_clock")
    if "tutela_inline" in request.fixturenames or request.config.getoption("tutela_inline"):
        options["inline"] = True
    for marker in reversed(list(request.node.iter_markers("tutela"))):  # the closest comes last, and wins
        if marker.args:
            pytest.fail("pytest.mark.tutela takes only keyword arguments, those of Instance", pytrace=False)
        options.update(marker.kwargs)
    with Instance(**options) as instance:
        request.node.stash[_INSTANCE] = instance
        yield instance
        instance.close(_CLOSE_TIMEOUT)


@pytest.fixture
def tutela_inline(tutela_instance: Instance) -> Instance:
    """`tutela_instance` with `inline=True`, so that every action sees the test's patches and breakpoints."""
    return tutela_instance


@pytest.fixture
def tutela_fake(request: pytest.FixtureRequest) -> Iterator[Callable[..., Any]]:
    """A function of `(action, replacement)` that does what `tutela.testing.fake` does, until the test ends."""
    from tutela.testing.doubles import fake

    with contextlib.ExitStack() as fakes:
        yield lambda action, replacement: fakes.enter_context(fake(action, replacement))
        if _INSTANCE in request.node.stash:  # Work that is left must not reach the real action.
            request.node.stash[_INSTANCE].close(_CLOSE_TIMEOUT)


@pytest.fixture
def tutela_no_leaks() -> Iterator[None]:
    """Fail the test if a process that it started is still running afterwards, and kill that process."""
    import psutil

    before, longer_lived = set(psutil.Process().children()), _open_instances()
    yield
    deadline = time.monotonic() + _TIME_TO_EXIT
    while (leaked := _leaked(before, longer_lived)) and time.monotonic() < deadline:
        time.sleep(0.02)
    if leaked:
        _fail_and_kill(leaked, [each for each in _open_instances() if _belongs_to_test(each, longer_lived)])


def _open_instances() -> list[Instance]:
    """Return the open instances, without importing Tutela if the test has not."""
    module = sys.modules.get("tutela.instance")
    return [] if module is None else module.open_instances()


def _belongs_to_test(instance: Instance, longer_lived: list[Instance]) -> bool:
    from tutela.instance import IMPLICIT

    return instance.name != IMPLICIT and instance not in longer_lived


def _leaked(before: set[psutil.Process], longer_lived: list[Instance]) -> dict[psutil.Process, str]:
    """Return the child processes that the test left running, each with its command line.

    The workers of a longer-lived instance do not count, nor do the children of a process that was there before.
    """
    import psutil

    new = [child for child in psutil.Process().children() if child not in before]
    shared = [each for each in _open_instances() if not _belongs_to_test(each, longer_lived)] if new else []
    workers = {node.pid for instance in shared for node in instance.tree().walk()}
    leaked = {}
    for child in new:
        with contextlib.suppress(psutil.Error):
            command = " ".join(child.cmdline())
            expected = child.pid in workers or any(service in command for service in _STDLIB_SERVICES)
            if not expected and child.status() != psutil.STATUS_ZOMBIE:
                leaked[child] = command
    return leaked


def _fail_and_kill(leaked: dict[psutil.Process, str], left_open: list[Instance]) -> None:
    """Close the instances and kill the processes that the test left, and fail it with a list of them."""
    from tutela.core.text import printable, shorten
    from tutela.process.killing import kill_tree

    lines = [f"pid {process.pid}: {printable(shorten(command, 120))}" for process, command in leaked.items()]
    for instance in left_open:  # an open instance would replace its killed workers
        lines.append(f"instance {instance.name!r} was not closed")
        instance.close(0)
    for process in leaked:
        kill_tree(process)
    pytest.fail("\n  ".join(["the test leaked processes, which have now been killed:", *lines]), pytrace=False)
