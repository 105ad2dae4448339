"""The typed `run` and `submit`, which both the `tutela` module and `Instance` offer."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, Unpack, overload

from tutela.actors import current
from tutela.exec.engine import Engine
from tutela.exec.options import CallOptions
from tutela.exec.targets import Chain, Instruction, Params, Returning, WorkflowTarget
from tutela.exec.task import Task

R = TypeVar("R")


class RunMethods:
    """A base class that gives `run` and `submit` to any class that has an `_engine`."""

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
        self,
        target: Callable[..., R] | Instruction[R] | Returning[R],
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    def run(
        self,
        target: Chain | WorkflowTarget,
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Any: ...
    def run(self, target: Any, params: Params = None, *, context: Params = None, **options: Any) -> Any:
        """Run a target, wait for it, and return its result.

        An action's params are validated, and it runs in a worker process, where it is killed at its time limit. A
        failed attempt is retried as its options allow. If every attempt fails, the last one's error is raised.

        `Instance.run` uses that instance. `tutela.run` uses the instance of the calling actor or action, else that of
        the enclosing `with` block, else an implicit one.

        Args:
            target: An action, a plain function, an `Instruction`, a `Chain` or a workflow.
            params: The target's parameters, as a mapping, key-value pairs or a pydantic model.
            context: Values for `Context.values`, in any of the same forms.
            **options: `timeout`, `deadline`, `retries`, `backoff`, `retry_if`, `grace`, `memory_limit` and
                `compensate`, as for `action`. They override those of the definition.

        Returns:
            The action's validated output, the chain's merged dict or the workflow's result.

        Raises:
            ConfigurationError: The target or an option is wrong.
            InvalidInputError: The params do not meet the schema, or cannot be sent.
            InvalidOutputError: The output does not meet the schema, or cannot be sent.
            ActionError: The action raised an exception. A `TutelaError` that it raises keeps its own type.
            ActionTimeoutError: The time ran out.
            WorkerCrashedError: The worker process died.
            MemoryLimitError: The attempt passed its `memory_limit`.
            TaskCancelledError: The call was cancelled, or its owner ended.
            SuspendedError: The workflow needs an answer or a signal.
        """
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
        self,
        target: Callable[..., R] | Instruction[R] | Returning[R],
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Task[R]: ...
    @overload
    def submit(
        self,
        target: Chain | WorkflowTarget,
        params: Params = None,
        *,
        context: Params = None,
        **options: Unpack[CallOptions],
    ) -> Task[Any]: ...
    def submit(self, target: Any, params: Params = None, *, context: Params = None, **options: Any) -> Task[Any]:
        """Start a target as `run` does, but return a `Task` at once.

        This waits for no worker, so it is the call to use on an event loop. The task is not stored. Bad input becomes
        the task's outcome. A task that an actor submits belongs to that actor, and ends with it.

        Args:
            target: An action, a plain function, an `Instruction`, a `Chain` or a workflow.
            params: The target's parameters, as a mapping, key-value pairs or a pydantic model.
            context: Values for `Context.values`, in any of the same forms.
            **options: The same options as for `run`.

        Returns:
            A task that can be waited for, awaited or cancelled.

        Raises:
            ConfigurationError: The target or an option is wrong.
            MailboxFullError: The instance already has 1,000,000 unfinished tasks.
        """
        return self._engine.submit(target, params, context, options)


class _CurrentInstance(RunMethods):
    """The object behind `tutela.run` and `tutela.submit`. It finds the current instance at each call."""

    @property
    def _engine(self) -> Engine:  # type: ignore[override]
        return current.current_runtime().service(Engine)


run, submit = _CurrentInstance().run, _CurrentInstance().submit
