"""The handle of a run. It knows the run only through signals and queries, so the run may be in another process."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import TYPE_CHECKING, Any, Literal, overload

from tutela.actors.future import Future
from tutela.agents.approval import ApprovalRequest
from tutela.core.checks import Duration, bad_option, seconds
from tutela.core.errors import Timeout
from tutela.core.signal import Signal
from tutela.exec.targets import Params
from tutela.workflows import snapshot
from tutela.workflows.runtime.queries import MAX_INPUTS_IN_FLIGHT
from tutela.workflows.runtime.ref import RunRef
from tutela.workflows.snapshot import RunSnapshot
from tutela.workflows.status import RunStatus

if TYPE_CHECKING:
    from tutela.workflows.definitions.dataflow import Dataflow
    from tutela.workflows.runs import Runs

_CROWD_PATIENCE = 5.0


class Run:
    """A method that changes the run returns once the run has taken its signal.

    With `block=False` a method returns a future to await instead, and `await run` gives the result.
    """

    def __init__(self, runs: Runs, run_id: str, ref: RunRef | None = None) -> None:
        self.id = run_id
        self._runs = runs
        self._known_ref = ref

    @property
    def status(self) -> RunStatus:
        return RunStatus(self._query("status").get())

    @overload
    def snapshot(self, *, block: Literal[True] = True) -> RunSnapshot: ...
    @overload
    def snapshot(self, *, block: Literal[False]) -> Future[RunSnapshot]: ...
    def snapshot(self, *, block: bool = True) -> RunSnapshot | Future[RunSnapshot]:
        reply = self._query("snapshot")
        return snapshot.read(_get(reply)) if block else reply.map(snapshot.read)

    @overload
    def wait(self, timeout: Duration | None = None, *, block: Literal[True] = True) -> RunSnapshot: ...
    @overload
    def wait(self, timeout: Duration | None = None, *, block: Literal[False]) -> Future[RunSnapshot]: ...
    def wait(self, timeout: Duration | None = None, *, block: bool = True) -> RunSnapshot | Future[RunSnapshot]:
        """Return once the run has ended or needs something from outside. Running out of time kills nothing."""
        reply = self._query("wait", timeout)
        return snapshot.read(_get(reply)) if block else reply.map(snapshot.read)

    def result(self, timeout: Duration | None = None) -> Any:
        """The result once the run has ended, or the error that ended it. Running out of time kills nothing."""
        return _get(self._query("result", timeout))

    def __await__(self) -> Generator[Any, None, Any]:
        reply = self._query("result")
        try:
            return (yield from reply.__await__())
        finally:
            reply.try_set(None)

    @overload
    def cancel(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def cancel(self, *, block: Literal[False]) -> Future[None]: ...
    def cancel(self, *, block: bool = True) -> Future[None] | None:
        """Kill the running steps and close the open requests. A saga then unwinds."""
        return self._send(Signal("run.cancel"), block)

    @overload
    def respond(
        self, request_id: str | ApprovalRequest, response: str, data: Any = None, *, block: Literal[True] = True
    ) -> None: ...
    @overload
    def respond(
        self, request_id: str | ApprovalRequest, response: str, data: Any = None, *, block: Literal[False]
    ) -> Future[None]: ...
    def respond(
        self, request_id: str | ApprovalRequest, response: str, data: Any = None, *, block: bool = True
    ) -> Future[None] | None:
        """Answer an approval request. An answer that is refused leaves the request open."""
        given = request_id.id if isinstance(request_id, ApprovalRequest) else request_id
        return self._send(Signal("run.respond", {"request_id": given, "response": response, "data": data}), block)

    @overload
    def send(self, signal: Signal, *, block: Literal[True] = True) -> None: ...
    @overload
    def send(self, signal: Signal, *, block: Literal[False]) -> Future[None]: ...
    def send(self, signal: Signal, *, block: bool = True) -> Future[None] | None:
        """Hand over a signal that an `Await` waits for, or will."""
        if not isinstance(signal, Signal):
            raise bad_option("what is sent to a run", "a Signal", signal)
        return self._send(signal, block)

    def feed(self, data: Params = None) -> None:
        """Send one more input through a dataflow. While hundreds are at work, it then waits a little for room."""
        if self._ref.ask(Signal("run.feed", data)) > MAX_INPUTS_IN_FLIGHT:
            room = self._query("room")
            room.wait(_CROWD_PATIENCE)
            room.try_set(None)

    def replace(self, dataflow: Dataflow | str) -> None:
        """Swap the graph and forget all inputs. What is running is killed."""
        self.send(Signal("run.replace", {"workflow": self._runs.sendable(dataflow)}))

    def step(self) -> None:
        """Release the steps that are held."""
        self.send(Signal("run.step"))

    def resume(self) -> None:
        self.send(Signal("run.resume"))

    def set_mode(self, mode: Literal["auto", "step"]) -> None:
        self.send(Signal("run.set_mode", {"mode": mode}))

    def delete(self) -> None:
        """Forget the run, in memory and in the store. What is running is killed, and nothing is undone."""
        self._ref.delete()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and (self._runs, self.id) == (other._runs, other.id)

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<Run {self.id!r}>"

    def __reduce__(self) -> Any:
        raise TypeError("a run's handle works only in the process that made it")

    @property
    def _ref(self) -> RunRef:
        """Found at first use, so that listing many stored runs loads none of them."""
        if self._known_ref is None or not self._known_ref.is_alive():
            self._known_ref = self._runs.ref(self.id)
        return self._known_ref

    def _send(self, signal: Signal, block: bool) -> Future[None] | None:
        if not block:
            return self._ref.ask(signal, block=False).map(lambda _: None)
        self._ref.ask(signal)
        return None

    def _query(self, name: str, timeout: Duration | None = None) -> Future[Any]:
        limit, ref = math.inf if timeout is None else seconds("timeout", timeout), self._ref
        reply = ref._query(name)

        def give_up(*_: object) -> None:
            reply.try_set(
                None, Timeout(f"run {self.id!r} was still going after {limit:g} seconds", {"run_id": self.id})
            )

        if limit == 0:  # a look with no wait still needs the run to have had its turn
            ref._query("status").add_done_callback(give_up)
        elif limit != math.inf:
            alarm = ref._cell.runtime.real_clock.call_later(limit, give_up)
            reply.add_done_callback(lambda _: alarm.cancel())
        return reply


def _get(reply: Future[Any]) -> Any:
    try:
        return reply.get()
    finally:
        reply.try_set(None)  # after Ctrl-C, so that the run forgets the query
