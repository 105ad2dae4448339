"""Actor libraries. Each yields a function that turns a behaviour into a function that starts one actor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

Actors: TypeAlias = Callable[[type], Callable[[], Any]]


def _subclass(behaviour: type, base: type) -> Any:
    return type(behaviour.__name__, (behaviour, base), {})


@contextmanager
def tutela() -> Iterator[Actors]:
    from tutela import Actor, Instance

    with Instance("bench") as instance:
        yield lambda behaviour: partial(instance.spawn, _subclass(behaviour, Actor))


@contextmanager
def pykka() -> Iterator[Actors]:
    from pykka import ActorRegistry, ThreadingActor

    try:
        yield lambda behaviour: _subclass(behaviour, ThreadingActor).start
    finally:
        ActorRegistry.stop_all()
