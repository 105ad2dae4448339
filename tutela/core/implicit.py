"""The factory of the implicit instance, which serves calls that are made outside any `Instance`.

The actor layer needs that instance's runtime, but may not import the layer that builds it. So `tutela/__init__.py`
registers a factory here. This module imports nothing of Tutela, which keeps `import tutela` quick.
"""

from collections.abc import Callable

_factory: Callable[[], object]


def register(factory: Callable[[], object]) -> None:
    """Set the function that returns the implicit instance's runtime, opening the instance if need be."""
    global _factory
    _factory = factory


def runtime() -> object:
    """Return the implicit instance's `Runtime`."""
    return _factory()
