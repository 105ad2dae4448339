"""The action that runs a Django task, in a worker that has already set Django up."""

from __future__ import annotations

import time
import traceback
from typing import Any

from django.db import close_old_connections

from tutela.core.errors import Snooze, TutelaError
from tutela.django import framework, results
from tutela.exec.context import Context
from tutela.exec.failures import as_error
from tutela.queues.records import RUNNING

ACTION = "django.task"
"""The action's name in every queue. Tasks can be in any module, so a worker imports each when it meets it."""


def run_task(ctx: Context, **params: Any) -> Any:
    """Run a task of `django.tasks`."""
    began = time.time()
    close_old_connections()
    try:
        return _attempt(ctx, results.call_of(params), began)
    except Exception as raised:
        if isinstance(raised, Snooze) or (isinstance(raised, TutelaError) and "attempted_at" in raised.details):
            raise
        error = _recorded(params.get("task"), raised, began)  # The task was unable to start.
        raise error from error.__cause__
    finally:
        close_old_connections()


def _attempt(ctx: Context, call: results.Call, began: float) -> Any:
    backend = framework.task_backends[call.backend]
    result = _running(backend, ctx, call, began)
    context = [framework.base.TaskContext(task_result=result)] if result.task.takes_context else []
    framework.signals.task_started.send(type(backend), task_result=result)
    has_returned = False
    try:
        value = result.task.call(*context, *result.args, **result.kwargs)
        has_returned = True
        value = framework.normalize_json(value)
    except Snooze:
        raise
    except (Exception, SystemExit) as raised:
        error = _recorded(call.task, raised, began)
        if has_returned:  # The work is done, and doing it again would not make its result storable.
            error.retry = False
        result.errors.append(results.task_error(error.to_dict()))
        _finish(backend, result, "FAILED")  # Receivers find the exception in `sys.exc_info`.
        raise error from error.__cause__
    results.update(result, _return_value=value)
    _finish(backend, result, "SUCCESSFUL")
    return value


def _running(backend: Any, ctx: Context, call: results.Call, began: float) -> Any:
    """Return the task's result as of this attempt. A first attempt has no history, which saves it a query."""
    if ctx.attempt > 1:
        result = backend.get_result(ctx.idempotency_key)
    else:
        row = results.Row(RUNNING, attempts=1, started_at=began)
        result = results.describe(results.task_of(call), ctx.idempotency_key, call, row, backend.instance)
    results.update(result, last_attempted_at=results.moment(began), worker_ids=[backend.instance] * ctx.attempt)
    return result


def _recorded(task: object, raised: BaseException, began: float) -> TutelaError:
    """Return the error to store, with what Django's `TaskError` needs among its details."""
    error, kind = as_error(f"task {task!r}", raised), type(raised)
    path = f"{kind.__module__}.{kind.__qualname__}"
    error.details.update(exception_class_path=path, attempted_at=began)
    error.details.setdefault("traceback", "".join(traceback.format_exception(raised)))
    return error


def _finish(backend: Any, result: Any, status: str) -> None:
    """Tell the receivers. Django logs one that raises, which must not make a task that has finished run again."""
    results.update(result, status=framework.base.TaskResultStatus(status), finished_at=results.moment(time.time()))
    framework.signals.task_finished.send_robust(type(backend), task_result=result)
