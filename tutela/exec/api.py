"""`run` and `submit` as users' editors see them, for everything that offers the two."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, Unpack, overload

from tutela.actors import current
from tutela.exec.engine import Engine
from tutela.exec.options import CallOptions
from tutela.exec.targets import Chain, Instruction, Params, WorkflowTarget
from tutela.exec.task import Task

R = TypeVar("R")


class RunMethods:
    _engine: Engine

    @overload
    def run(
        self,
        target: Callable[..., Coroutine[Any, Any, R]],
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    def run(
        self, target: Callable[..., R], params: Params = None, *, context: Params = None, **options: Unpack[CallOptions]
    ) -> R: ...
    @overload
    def run(
        self,
        target: Instruction | Chain | WorkflowTarget,
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Any: ...
    def run(self, target: Any, params: Params = None, *, context: Params = None, **options: Any) -> Any:
        """Take an action through the pipeline, and return its result."""
        return self._engine.run(target, params, context, options)

    @overload
    def submit(
        self,
        target: Callable[..., Coroutine[Any, Any, R]],
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Task[R]: ...
    @overload
    def submit(
        self, target: Callable[..., R], params: Params = None, *, context: Params = None, **options: Unpack[CallOptions]
    ) -> Task[R]: ...
    @overload
    def submit(
        self,
        target: Instruction | Chain | WorkflowTarget,
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Task[Any]: ...
    def submit(self, target: Any, params: Params = None, *, context: Params = None, **options: Any) -> Task[Any]:
        """Like `run`, but return a `Task` at once."""
        return self._engine.submit(target, params, context, options)


class _Current(RunMethods):
    """The calling actor's or action's instance, else that of the enclosing `with`, else an implicit one."""

    @property
    def _engine(self) -> Engine:  # type: ignore[override]
        return current.current_runtime().service(Engine)


run, submit = _Current().run, _Current().submit
