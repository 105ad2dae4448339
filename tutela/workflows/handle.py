"""The handle of a run. Each method sends the run a signal, and returns once the run has taken it."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, Literal

from tutela.actors.future import Future
from tutela.agents.approval import ApprovalRequest
from tutela.core.checks import Duration, refuse, seconds
from tutela.core.errors import TaskCancelledError, Timeout
from tutela.core.signal import Signal
from tutela.core.values import detached
from tutela.exec.targets import Params
from tutela.workflows.host import RunRef
from tutela.workflows.run_state import RunState
from tutela.workflows.snapshot import RunSnapshot, describe
from tutela.workflows.status import ENDED, SUCCESS, WORKING, RunStatus

if TYPE_CHECKING:
    from tutela.workflows.dataflow import Dataflow
    from tutela.workflows.runs import Runs

_CROWD, _CROWD_PATIENCE = 512, 5.0


class Run:
    def __init__(self, runs: Runs, run_id: str, ref: RunRef | None = None) -> None:
        self.id = run_id
        self._runs = runs
        self._known_ref = ref

    @property
    def status(self) -> RunStatus:
        return RunStatus(self._wait_for(lambda _: True, lambda run: run.status))

    def snapshot(self) -> RunSnapshot:
        return self._wait_for(lambda _: True, describe)  # type: ignore[no-any-return]

    def wait(self, timeout: Duration | None = None) -> RunSnapshot:
        """Return once the run has ended or needs something from outside. Running out of time kills nothing."""
        return self._wait_for(is_at_rest, describe, timeout)  # type: ignore[no-any-return]

    def result(self, timeout: Duration | None = None) -> Any:
        """The result once the run has ended, or the error that ended it. Running out of time kills nothing."""
        return self._wait_for(_is_over, outcome_of, timeout)

    def __await__(self) -> Generator[Any, None, Any]:
        watched = self._ref._watch(_is_over, outcome_of)
        try:
            return (yield from watched.__await__())
        finally:
            watched._settle(None)

    def cancel(self) -> None:
        """Kill the running steps and close the open requests. A saga then unwinds."""
        self.send(Signal("run.cancel"))

    def respond(self, request_id: str | ApprovalRequest, response: str, data: Any = None) -> None:
        given = request_id.id if isinstance(request_id, ApprovalRequest) else request_id
        self.send(Signal("run.respond", {"request_id": given, "response": response, "data": data}))

    def send(self, signal: Signal) -> None:
        """Hand over a signal that an `Await` waits for, or will."""
        if not isinstance(signal, Signal):
            raise refuse("what is sent to a run", "a Signal", signal)
        self._ref.ask(signal)

    def feed(self, data: Params = None) -> None:
        """Send one more input through a dataflow. While hundreds are at work, it first waits a little for room."""
        if len(getattr(self._ref._record.state, "inputs", ())) > _CROWD:
            room = self._ref._watch(lambda run: len(run.inputs) <= _CROWD // 2 or not run.tasks, lambda _: None)
            room._wait(_CROWD_PATIENCE)
            room._settle(None)
        self.send(Signal("run.feed", data))

    def replace(self, dataflow: Dataflow | str) -> None:
        """Swap the graph and forget all inputs. What is running is killed."""
        self.send(Signal("run.replace", {"workflow": dataflow}))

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
        if self._known_ref is None:  # so that listing many stored runs loads none of them
            self._known_ref = self._runs.ref(self.id)
        return self._known_ref

    def _wait_for(
        self, until: Callable[[RunState], bool], read: Callable[[RunState], Any], timeout: Duration | None = None
    ) -> Any:
        limit = None if timeout is None else seconds("timeout", timeout)
        watched: Future[Any] = self._ref._watch(until, read)
        try:
            if not watched._wait(limit) and limit == 0:  # a look with no wait still needs the run's answer
                self._wait_for(lambda _: True, lambda _: None)
        finally:
            watched._settle(
                None, Timeout(f"run {self.id!r} was still going after {limit} seconds", {"run_id": self.id})
            )
        return watched.get()


def is_at_rest(run: RunState) -> bool:
    return run.status not in WORKING


def outcome_of(run: RunState) -> Any:
    if run.blocked is None and run.latest is not None and run.latest.status == SUCCESS:
        return detached(run.latest.output)
    raise run.blocked or (run.latest and run.latest.error) or TaskCancelledError(f"run {run.id!r} was cancelled")


def _is_over(run: RunState) -> bool:
    return run.status in ENDED or run.blocked is not None
