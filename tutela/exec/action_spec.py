"""What the pipeline knows about an action, and the fakes that tests put in its place."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from tutela.exec.context import ActionInfo
from tutela.exec.options import Options, Settings
from tutela.exec.signature import Signature

H = TypeVar("H")

_specs: weakref.WeakSet[ActionSpec[Any]] = weakref.WeakSet()
_fakes: list[tuple[Callable[..., Any], Callable[..., Any]]] = []
_specs_lock = threading.RLock()
"""Guards the two above, since any thread may define an action."""


@contextlib.contextmanager
def faked(function: Callable[..., Any], fake: Callable[..., Any]) -> Iterator[None]:
    """Make every action of this function, whenever it was defined, run `fake` in the host."""
    entry = function, fake
    _set_fakes(lambda: [*_fakes, entry])
    try:
        yield
    finally:
        _set_fakes(lambda: [each for each in _fakes if each is not entry])


def _set_fakes(updated: Callable[[], list[tuple[Callable[..., Any], Callable[..., Any]]]]) -> None:
    with _specs_lock:
        _fakes[:] = updated()
        for spec in list(_specs):
            spec.look_up_fake()


def _renew_lock() -> None:
    """A forked child would otherwise inherit a lock that another thread held."""
    global _specs_lock
    _specs_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class ActionSpec(Generic[H]):
    """What the pipeline knows about an action. `Action` is the public object that holds it. `H` is `Handler`."""

    _cached_settings: tuple[Settings, Settings] | None
    _first_signature: Signature | None

    def __init__(
        self, name: str, description: str, function: Callable[..., Any], options: Options, validated: bool
    ) -> None:
        self.name = name
        self.info = ActionInfo(name, description)
        self.function = function
        self.options = options
        self.validated = validated
        self.queue: str | None = None
        """The name of the queue whose action this is."""
        self.on_error: H | None = None
        self.undo: H | None = None
        self._reset_caches()

    @functools.cached_property
    def signature(self) -> Signature:
        """The action's schemas. They are not pickled, so another process builds them again at first use."""
        first, local_names = self._first_signature, None
        if first is not None:
            if first.resolver.scope.keys().isdisjoint(first.resolver.missing):
                return first
            local_names = first.resolver.local_names
        return Signature(self.name, self.function, validated=self.validated, local_names=local_names)

    def read_signature(self) -> Signature:
        """Read the signature at definition. If it lacks a name that is defined by first use, it is read again then."""
        self._first_signature = Signature(self.name, self.function, validated=self.validated)
        return self._first_signature

    def settings(self, defaults: Settings, call: Options) -> Settings:
        """Return the settings of one call: its own options, else the action's, else the instance's defaults."""
        if call:
            merged = {**self.settings(defaults, {})._asdict(), **call}
            if defaults.inline or self.body is not self.function:
                merged["timeout"] = 0
            return Settings(**merged)
        if (cached := self._cached_settings) is None or cached[0] is not defaults:
            own = defaults._replace(**self.options)
            in_host = defaults.inline or self.body is not self.function
            cached = self._cached_settings = defaults, own._replace(timeout=0) if in_host else own
        return cached[1]

    def look_up_fake(self) -> None:
        """Set `body`, which is what runs in the host: the function, or the fake that a test has put in its place."""
        self.body = next((fake for real, fake in reversed(_fakes) if real == self.function), self.function)
        self._cached_settings = None

    def _reset_caches(self) -> None:
        self.quick = False
        """Whether the last attempt was so short that it pays to send several to one worker together."""
        self.definition: bytes | None = None
        self._first_signature = None
        with _specs_lock:
            _specs.add(self)
            self.look_up_fake()

    def __getstate__(self) -> dict[str, Any]:
        caches = ("signature", "definition", "_cached_settings", "quick", "_first_signature", "body")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_caches()
