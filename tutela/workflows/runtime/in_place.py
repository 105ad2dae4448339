"""The host's side of an in-place step. Its call goes through the pipeline, and each attempt goes to the function."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future
from tutela.core.errors import TutelaError
from tutela.exec.admission import InlineGate
from tutela.exec.call import Call, CallEngine, WorkerAttempt
from tutela.exec.options import Settings
from tutela.exec.streams import Item
from tutela.exec.targets import Action
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions.messages import Order

_numbers = itertools.count(1)


class InPlaceAttempt(WorkerAttempt):
    """`report` tells the run that the attempt wants to begin, and again if it was cancelled. Any thread may end it."""

    def __init__(
        self, step: StepRun, request: bytes, timeout: float, call: Call, report: Callable[[InPlaceAttempt], None]
    ) -> None:
        assert step.parent is not None
        self.function_id = step.parent.id
        self.order = Order(step.name, step.occurrence, next(_numbers), request, timeout)
        self.began = False
        self.ended: Future[Any] = Future()
        self._call = call
        self._report = report

    def begin(self, call: Call) -> None:
        self.ended.add_done_callback(lambda _: call.wake())
        self._report(self)

    @property
    def needs_count(self) -> bool:
        return self._call.log is not None and not self._call.log.is_counted

    def count(self) -> None:
        """Count the attempt, now that its function is ready for it, and then report it again."""
        if self._call.log is not None and not self.ended.done():
            self._call.log.count().add_done_callback(lambda _: self._report(self))

    def cancel(self, grace: float) -> None:
        if self.ended.try_set(None, self._call.cancellation()) and self.began:
            self._report(self)

    def write(self, item: Item) -> None:
        """Pass on what the attempt has streamed."""
        if not self.ended.done():
            self._call.write(self._call.attempt, item)

    def fail(self, error: TutelaError) -> None:
        self.ended.try_set(None, error)

    def where(self) -> tuple[str, int | None]:
        return "running" if self.began else "queued", None

    def output(self) -> Any:
        return self.ended.get()


class InPlaceEngine:
    """The engine and the pool of one in-place step's call. Whatever it does not have is the instance's."""

    def __init__(self, engine: CallEngine, step: StepRun, report: Callable[[InPlaceAttempt], None]) -> None:
        self.defaults = engine.defaults._replace(inline=False, timeout=engine.defaults.timeout or float("inf"))
        self.pool = self
        self._engine = engine
        self._step = step
        self._report = report

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    @property
    def attempts_metric(self) -> int:
        return self._engine.attempts_metric

    @attempts_metric.setter
    def attempts_metric(self, count: int) -> None:
        self._engine.attempts_metric = count

    @property
    def inline_gate(self) -> InlineGate:
        return self._engine.pool.inline_gate

    def new_attempt(
        self, action: Action[..., Any], request: bytes, settings: Settings, deadline: float, call: Call
    ) -> InPlaceAttempt:
        timeout = min(settings.timeout, deadline - time.monotonic())
        return InPlaceAttempt(self._step, request, timeout, call, self._report)
