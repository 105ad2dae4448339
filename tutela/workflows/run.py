"""The handle of a run. It knows the run only through signals and queries, so the run may be in another process."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, TypeVar, overload

from tutela.actors.future import Future, finished
from tutela.actors.future_runner import follow
from tutela.agents.approval import ApprovalRequest
from tutela.agents.ref import AgentRef
from tutela.core.checks import Duration, bad_option, seconds
from tutela.core.errors import InvalidInputError, Timeout
from tutela.core.signal import Signal
from tutela.exec.stream_reader import Stream
from tutela.exec.targets import Params
from tutela.workflows import snapshot
from tutela.workflows.engine.signals import HANDLE_SOURCE
from tutela.workflows.runtime.queries import MAX_INPUTS_IN_FLIGHT
from tutela.workflows.runtime.ref import answer_after_close, query
from tutela.workflows.runtime.streams import stream_of
from tutela.workflows.snapshot import RunSnapshot, StepSnapshot
from tutela.workflows.status import RunStatus

if TYPE_CHECKING:
    import typing_extensions

    from tutela.workflows.definitions.dataflow import Dataflow

    R = typing_extensions.TypeVar("R", covariant=True, default=Any)
else:
    R = TypeVar("R", covariant=True)  # `typing.TypeVar` takes a default only from Python 3.13.

_FEED_TIMEOUT = 5.0


class RunSource(Protocol):
    """The instance's runs, as a handle sees them."""

    def ref(self, run_id: str) -> AgentRef[Any]: ...
    def as_signal_data(self, dataflow: object) -> object: ...
    def typed(self, result: Any) -> Any: ...
    def fork(self, run_id: str, exported: Any, step: str | int, fork_id: str | None) -> Future[Run[Any]]: ...
    def check_replay(self, run_id: str, exported: Any) -> Future[None]: ...


class Run(Generic[R]):
    """A handle on one run of a workflow, from `Instance.start`, `find_run` or `runs`. `R` is the type of its result.

    `await run` gives the result. A method that changes the run returns once the run has taken the change, and does
    not wait for the steps that follow. A handle works only in the process that made it.

    Attributes:
        id: The run's id.
    """

    def __init__(self, runs: RunSource, run_id: str, ref: AgentRef[Any] | None = None) -> None:
        self.id = run_id
        self._runs = runs
        self._known_ref = ref
        self._last_outcome: tuple[str, Future[Any]] | None = None
        """The latest query that may have seen the run end. It answers `result` once the instance has closed."""

    @property
    def status(self) -> RunStatus:
        """Where the run stands now, or how it ended."""
        return RunStatus(self._query("status").get())

    @property
    def undo_failed(self) -> bool:
        """Whether an undo has failed. The run then needs a person, and `retry_undo`."""
        return bool(self._query("undo_failed").get())

    @overload
    def snapshot(self, *, block: Literal[True] = True) -> RunSnapshot: ...
    @overload
    def snapshot(self, *, block: Literal[False]) -> Future[RunSnapshot]: ...
    def snapshot(self, *, block: bool = True) -> RunSnapshot | Future[RunSnapshot]:
        """Describe the run as it stands now.

        Args:
            block: If False, return at once with a future to await.

        Returns:
            The snapshot, or a future of it.
        """
        reply = self._query("snapshot")
        return snapshot.read(_get(reply)) if block else reply.map(snapshot.read)

    @overload
    def wait(self, timeout: Duration | None = None, *, block: Literal[True] = True) -> RunSnapshot: ...
    @overload
    def wait(self, timeout: Duration | None = None, *, block: Literal[False]) -> Future[RunSnapshot]: ...
    def wait(self, timeout: Duration | None = None, *, block: bool = True) -> RunSnapshot | Future[RunSnapshot]:
        """Wait until the run has ended, or is at rest: it waits for an answer, a signal or a `Sleep`.

        Args:
            timeout: How long to wait. None means no limit. Running out of time does not affect the run.
            block: If False, return at once with a future to await.

        Returns:
            A snapshot taken at that moment, or a future of it.

        Raises:
            Timeout: The time ran out first.
        """
        reply = self._query("wait", timeout)
        return snapshot.read(_get(reply)) if block else reply.map(snapshot.read)

    @overload
    def result(self, timeout: Duration | None = None, *, block: Literal[True] = True) -> R: ...
    @overload
    def result(self, timeout: Duration | None = None, *, block: Literal[False]) -> Future[R]: ...
    def result(self, timeout: Duration | None = None, *, block: bool = True) -> Future[R] | R:
        """Wait until the run has ended, and return its result.

        Args:
            timeout: How long to wait. None means no limit. Running out of time does not affect the run.
            block: False to get a future, which can also be awaited.

        Returns:
            The result. With many inputs, it is that of the input fed last.

        Raises:
            Timeout: The time ran out first.
            RunBlockedError: No definition fits the stored run.
            TutelaError: The error that ended the run.
        """
        if not block:
            return self._query("result", timeout)
        result: R = _get(self._query("result", timeout))
        return result

    def __await__(self) -> Generator[Any, None, R]:
        """Await the result. Cancelling this wait leaves the run going."""
        reply: Future[R] = self._query("result")
        try:
            return (yield from reply.__await__())
        finally:
            reply.try_set(None)

    def stream(self, *, after: int = 0) -> Stream:
        """Read what the steps give to `Context.stream`, from the first item until the run ends, in any process.

        Args:
            after: The `number` of the last entry that the reader already has.

        Returns:
            The entries, for `for` or `async for`. After the last, it raises `RunBlockedError` if the run is blocked.
        """
        ref = self._known_ref if self._known_ref and self._known_ref._cell.runtime.closed else self._ref
        return stream_of(ref._entity, lambda: self._query("end"), after)

    @overload
    def cancel(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def cancel(self, *, block: Literal[False]) -> Future[None]: ...
    def cancel(self, *, block: bool = True) -> Future[None] | None:
        """Kill the running steps and close the open requests. A saga then unwinds.

        The run's error is a `TaskCancelledError`. A run that has already ended does not change. A blocked run runs
        the undos that the definition still has, and records the others as failed.

        Args:
            block: If False, return at once with a future to await.

        Returns:
            None, or a future if `block` is False.
        """
        return self._send(Signal("run.cancel"), block)

    @overload
    def retry(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def retry(self, *, block: Literal[False]) -> Future[None]: ...
    def retry(self, *, block: bool = True) -> Future[None] | None:
        """Go on with a run that failed, timed out or was cancelled, under today's code and with a fresh deadline.

        Finished steps and answered approvals stand. The step that failed gets new attempts and keeps its idempotency
        key. A step that a saga undid runs again, under a new key.

        Args:
            block: If False, return at once with a future to await.

        Returns:
            None, or a future if `block` is False.

        Raises:
            InvalidInputError: The run has succeeded, has an undo that failed, or has not ended, as when another retry
                came first.
            RunBlockedError: The instance has no workflow of the run's name and version.
        """
        return self._send(Signal("run.retry"), block)

    @overload
    def fork(self, step: str | int | StepSnapshot, *, id: str | None = None, block: Literal[True] = True) -> Run[R]: ...
    @overload
    def fork(
        self, step: str | int | StepSnapshot, *, id: str | None = None, block: Literal[False]
    ) -> Future[Run[R]]: ...
    def fork(
        self, step: str | int | StepSnapshot, *, id: str | None = None, block: bool = True
    ) -> Run[R] | Future[Run[R]]:
        """Start a new run with the same input, which reuses what had finished before a step and was not undone.

        That step and all later ones run again, under today's code and new idempotency keys. This run does not change,
        and need not have ended. If the fork is a saga and fails, it also undoes the steps that it reused.

        Args:
            step: The step's name, as in a snapshot's `steps`, which stands for the latest step of that name. For an
                earlier one, give its entry in the snapshot's `history`, or that entry's id.
            id: The new run's id. The same id gives the same run. By default a new one is made.
            block: False to get a future, which can also be awaited.

        Returns:
            The new run's handle, or a future of it.

        Raises:
            InvalidInputError: The run has not reached that step, or is unwinding, or `id` is its own.
            RunBlockedError: The instance has no workflow of the run's name and version.
        """
        place = (step.id or step.name) if isinstance(step, StepSnapshot) else step
        if not isinstance(place, str | int) or isinstance(place, bool):
            raise bad_option("the step of a fork", "a step's name, id or snapshot", step)
        if id == self.id:
            raise InvalidInputError(f"a fork of run {id!r} needs an id of its own; to repeat a step in place, retry it")
        forked = follow(self._query("export"), lambda exported: self._runs.fork(self.id, exported, place, id))
        return forked.get() if block else forked

    @overload
    def retry_undo(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def retry_undo(self, *, block: Literal[False]) -> Future[None]: ...
    def retry_undo(self, *, block: bool = True) -> Future[None] | None:
        """Run again the undos that failed, and no others. The run is `compensating`, and then ends as it had before.

        `run.wait().undo_failed` tells whether any failed again.

        Args:
            block: If False, return at once with a future to await.

        Returns:
            None, or a future if `block` is False.

        Raises:
            InvalidInputError: The run has not ended, or has no undo that failed.
            RunBlockedError: The instance has no workflow of the run's name and version, or it lacks one of the undos.
        """
        return self._send(Signal("run.retry_undo"), block)

    @overload
    def respond(
        self,
        request_id: str | ApprovalRequest,
        response: str,
        data: Any = None,
        *,
        by: str | None = None,
        block: Literal[True] = True,
    ) -> None: ...
    @overload
    def respond(
        self,
        request_id: str | ApprovalRequest,
        response: str,
        data: Any = None,
        *,
        by: str | None = None,
        block: Literal[False],
    ) -> Future[None]: ...
    def respond(
        self,
        request_id: str | ApprovalRequest,
        response: str,
        data: Any = None,
        *,
        by: str | None = None,
        block: bool = True,
    ) -> Future[None] | None:
        """Answer an approval request. An answer that is refused leaves the request open.

        Args:
            request_id: The request's id, or the request itself.
            response: One of its allowed responses. It becomes the step's outcome.
            data: Further data, which is checked against the request's `response_schema`.
            by: Who answers. The step's snapshot has it as `answered_by`, beside `answered_at`.
            block: If False, return at once with a future to await.

        Returns:
            None, or a future if `block` is False.

        Raises:
            InvalidInputError: There is no such request, the response is not allowed, or the data fails the schema.
            RequestClosedError: The request has expired, or has a different answer. The same answer again is harmless.
            RunBlockedError: No definition fits the stored run.
        """
        given = request_id.id if isinstance(request_id, ApprovalRequest) else request_id
        answer = {"request_id": given, "response": response, "data": data, "by": by}
        return self._send(Signal("run.respond", answer), block)

    @overload
    def send(self, signal: Signal, *, block: Literal[True] = True) -> None: ...
    @overload
    def send(self, signal: Signal, *, block: Literal[False]) -> Future[None]: ...
    def send(self, signal: Signal, *, block: bool = True) -> Future[None] | None:
        """Send a signal for an `Await` or a `flow.receive`. One that arrives early is kept, and a repeat is dropped.

        Args:
            signal: The signal. Its data becomes the step's output. Its id and source tell whether it is a repeat.
            block: If False, return at once with a future to await.

        Returns:
            None, or a future if `block` is False.

        Raises:
            NoRouteError: No step of the workflow waits for that type of signal.
            RunEndedError: The run has ended, and takes no further input.
            MailboxFullError: The run already keeps 10,000 early signals of that type.
        """
        if not isinstance(signal, Signal):
            raise bad_option("what is sent to a run", "a Signal", signal)
        return self._send(signal, block)

    @overload
    def feed(self, data: Params = None, *, block: Literal[True] = True) -> None: ...
    @overload
    def feed(self, data: Params = None, *, block: Literal[False]) -> Future[None]: ...
    def feed(self, data: Params = None, *, block: bool = True) -> Future[None] | None:
        """Send one more input through a dataflow.

        With more than 512 inputs unfinished, this then waits up to five seconds for room, to slow a fast producer.

        Args:
            data: The input.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            InvalidInputError: The input does not fit the schema, or cannot be stored.
            RunEndedError: The run was cancelled.
            MailboxFullError: The run already has 100,000 unfinished inputs.
        """
        if not block:
            return follow(self._ref.ask(Signal("run.feed", data), block=False), self._room_for_more)
        self._last_outcome = None
        if self._ref.ask(Signal("run.feed", data, source=HANDLE_SOURCE)) > MAX_INPUTS_IN_FLIGHT:
            room = self._query("room")
            room.wait(_FEED_TIMEOUT)
            room.try_set(None)
        return None

    def _room_for_more(self, unfinished: int) -> Future[None]:
        """Return a future that is done once the run has room for more inputs, or `feed` has waited long enough."""
        if unfinished <= MAX_INPUTS_IN_FLIGHT:
            return finished(None)
        room, waited = self._query("room"), Future[None]()
        alarm = self._ref._cell.runtime.real_clock.call_later(_FEED_TIMEOUT, lambda: room.try_set(None))
        room.add_done_callback(lambda _: alarm.cancel())
        room.add_done_callback(lambda _: waited.try_set(None))
        return waited

    @overload
    def replace(self, dataflow: Dataflow | str, *, block: Literal[True] = True) -> None: ...
    @overload
    def replace(self, dataflow: Dataflow | str, *, block: Literal[False]) -> Future[None]: ...
    def replace(self, dataflow: Dataflow | str, *, block: bool = True) -> Future[None] | None:
        """Swap a dataflow's graph, and forget all inputs. Running steps are killed, and nothing is undone.

        Args:
            dataflow: The new graph, or its name. With storage, it must be one of the instance's `agents`.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            ConfigurationError: The instance does not know that dataflow.
            InvalidInputError: Either workflow is not a dataflow, or the run is unwinding.
        """
        return self._send(Signal("run.replace", {"workflow": self._runs.as_signal_data(dataflow)}), block)

    @overload
    def step(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def step(self, *, block: Literal[False]) -> Future[None]: ...
    def step(self, *, block: bool = True) -> Future[None] | None:
        """Release the steps that step mode holds now. If none is held, this does nothing.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.
        """
        return self._send(Signal("run.step"), block)

    @overload
    def resume(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def resume(self, *, block: Literal[False]) -> Future[None]: ...
    def resume(self, *, block: bool = True) -> Future[None] | None:
        """Go back to the mode `"auto"`, and release the steps that are held. For a run that has ended, see `retry`.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.
        """
        return self._send(Signal("run.resume"), block)

    @overload
    def set_mode(self, mode: Literal["auto", "step"], *, block: Literal[True] = True) -> None: ...
    @overload
    def set_mode(self, mode: Literal["auto", "step"], *, block: Literal[False]) -> Future[None]: ...
    def set_mode(self, mode: Literal["auto", "step"], *, block: bool = True) -> Future[None] | None:
        """Switch the mode. Steps that are already running or queued go on.

        Args:
            mode: `"auto"` starts each step when it is ready, and `"step"` holds it until `step` is called.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            ConfigurationError: The mode is neither of these.
        """
        return self._send(Signal("run.set_mode", {"mode": mode}), block)

    @overload
    def delete(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def delete(self, *, block: Literal[False]) -> Future[None]: ...
    def delete(self, *, block: bool = True) -> Future[None] | None:
        """Forget the run, in memory and in the store. What is running is killed, and nothing is undone.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.
        """
        if not block:
            return self._ref.delete(block=False).map(self._forget)
        self._ref.delete()
        self._forget()
        return None

    def _forget(self, _: object = None) -> None:
        self._known_ref = self._last_outcome = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and (self._runs, self.id) == (other._runs, other.id)

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<Run {self.id!r}>"

    def __reduce__(self) -> Any:
        raise TypeError("a run's handle works only in the process that made it")

    @property
    def _ref(self) -> AgentRef[Any]:
        """The ref of the run's actor. It is looked up at first use, so that listing stored runs loads none of them."""
        if self._known_ref is None or not self._known_ref.is_alive():
            self._known_ref = self._runs.ref(self.id)
        return self._known_ref

    def _send(self, signal: Signal, block: bool) -> Future[None] | None:
        self._last_outcome = None
        if not block:
            return self._ref.ask(signal, block=False).map(lambda _: None)
        self._ref.ask(signal)
        return None

    def _query(self, name: str, timeout: Duration | None = None) -> Future[Any]:
        limit = math.inf if timeout is None else seconds("timeout", timeout)
        is_closed = (ref := self._known_ref) is not None and ref._cell.runtime.closed
        if ref and is_closed and (known := answer_after_close(ref, name, self._last_outcome)) is not None:
            return known
        reply = query(ref := self._ref, name)
        if name == "result":
            asked, reply = reply, follow(reply, lambda result: finished(self._runs.typed(result)))
            reply.add_done_callback(lambda _: asked.try_set(None))  # This lets the run forget a query that is given up.
        if name in ("result", "wait"):
            self._last_outcome = name, reply

        def give_up(*_: object) -> None:
            reply.try_set(
                None, Timeout(f"run {self.id!r} was still going after {limit:g} seconds", {"run_id": self.id})
            )

        if limit == 0:  # Even a poll must let the run take one turn, or it could never succeed.
            query(ref, "status").add_done_callback(give_up)
        elif limit != math.inf:
            alarm = ref._cell.runtime.real_clock.call_later(limit, give_up)
            reply.add_done_callback(lambda _: alarm.cancel())
        return reply


def check_replay(run: Run[Any]) -> Future[None]:
    """Replay a copy of a run against its instance's definition, for `tutela.testing.replay`."""
    return follow(run._query("export"), lambda exported: run._runs.check_replay(run.id, exported))  # noqa: SLF001


def _get(reply: Future[Any]) -> Any:
    try:
        return reply.get()
    finally:
        reply.try_set(None)  # After Ctrl-C, this lets the run forget the query.
