"""Starts, restarts and stops one parent's children, as `policy` decides.

A `ChildSet` has no thread and does not take its parent's `run_lock`, so a parent that waits on a crashed child still
sees it come back. Each part of a restart runs on the thread that finished the part before. `runtime.lock` guards
`children` and `_epoch`.
"""

from __future__ import annotations

import dataclasses
import random
from collections.abc import Iterator
from typing import Any, cast

from tutela.actors import deadlock, lifecycle
from tutela.actors.cell import ActorSpec, Cell
from tutela.actors.future import Future, finished
from tutela.actors.future_runner import FutureGenerator, all_of, run_generator
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core import checks
from tutela.core.errors import ActorDeadError, ConfigurationError, DeadlockError, RestartLimitError
from tutela.core.log import log
from tutela.core.text import summary
from tutela.core.tree import TreeNode
from tutela.supervision import policy
from tutela.supervision.specs import Child, Supervisor, UnlimitedChild

MAX_DEPTH = 50
"""The deepest tree allowed. Stopping a tree takes ten of Python's thousand stack frames for each level."""

_DEFAULTS = Supervisor()
_NO_NAMES: frozenset[str | None] = frozenset()
_NOTHING_PENDING: Future[Any] = finished(None)


@dataclasses.dataclass(slots=True)
class _History:
    """One child's recent restart times, its failures in a row, and when it last started."""

    restarts: tuple[float, ...] = ()
    failures: int = 0
    up_since: float = 0


def _spec(cell: Cell) -> Child:
    return cell.spec  # type: ignore[return-value]


class ChildSet:
    """The children of one actor, or of the instance.

    With `rules`, the children share a restart budget, and spending it crashes the owner. Without, each child has its
    own budget and ends alone.
    """

    __slots__ = (
        "children",
        "ordered",
        "depth",
        "_runtime",
        "owner",
        "_rules",
        "_reserved_names",
        "_open",
        "_epoch",
        "_restart_times",
        "_last_recovery",
        "_last_suffix",
    )

    def __init__(self, runtime: Runtime, owner: Cell | None, rules: Supervisor | None = None) -> None:
        self.children: dict[str, Cell] = {}
        self.ordered = True
        """Whether the children stop one by one, in reverse order, or all at once."""
        self.depth: int = 1 if owner is None else cast("ChildSet", owner.parent).depth + 1
        """How many levels below the instance the children are."""
        self._runtime = runtime
        self.owner = owner
        self._rules = rules
        self._reserved_names = _NO_NAMES if rules is None else frozenset(child.name for child in rules.children)
        """The names of the declared children, which an earlier unnamed child must not take."""
        self._open = True
        self._epoch = 0
        """Goes up at each halt, which cancels the restarts that were under way."""
        self._restart_times: tuple[float, ...] = ()
        self._last_recovery = _NOTHING_PENDING
        self._last_suffix = 0

    def check_depth(self, levels_below: int = 0) -> None:
        """Raise if a child, with that many levels below it, would make the tree too deep."""
        if self.depth + levels_below > MAX_DEPTH:
            checks.nesting(f"a child of {self.owner}", self.depth + levels_below, MAX_DEPTH)

    def add(self, spec: ActorSpec, name: str | None) -> Cell:
        """Add a child that the caller will boot."""
        self.check_depth()
        with self._runtime.lock:
            if not self._open:
                self._runtime.check_open()
                raise ActorDeadError(f"{self.owner or f'instance {self._runtime.name!r}'} is stopping")
            if name is None:
                name = stem = spec.actor_class.__name__.lstrip("_")
                while name in self.children or name in self._reserved_names:
                    self._last_suffix += 1
                    name = f"{stem}-{self._last_suffix + 1}"
            elif name in self.children:
                raise ConfigurationError(f"the name {self.path_of(name)!r} is taken")
            cell = self.children[name] = Cell(self._runtime, spec, name, self)
            cell.status = lifecycle.STARTING
        return cell

    def start(self, child: Child, name: str | None = None) -> Cell:
        """Add a child, and return once its `on_start` has returned. A child that fails to start is removed."""
        if child.actor_class.__tutela_traits__.async_hooks and thread.context.loop is not None and not child.process:
            self._refuse_to_block(child)
        cell = self.add(child, name or child.name)
        try:
            lifecycle.boot_and_wait(cell)
        except BaseException:
            self.remove(cell)
            raise
        return cell

    def start_soon(self, child: Child) -> Future[ActorRef[Any]]:
        """Add a child as `start` does, but return a future of its ref at once."""
        cell = self.add(child, child.name)
        result: Future[ActorRef[Any]] = Future(cell)

        def settle(started: Future[BaseException | None]) -> None:
            if (error := started.error or started.outcome[0]) is None:
                result.try_set(cell.ref)
            else:
                self.remove(cell).add_done_callback(lambda _: result.try_set(None, error))

        lifecycle.boot(cell).add_done_callback(settle)
        return result

    def _refuse_to_block(self, child: Child) -> None:
        """Raise if the caller would wait, on the child's own event loop, for an `on_start` that needs that loop."""
        if "on_start" in child.actor_class.__tutela_traits__.async_hooks and self._runtime.loops.choose().is_current():
            raise DeadlockError(
                f"a blocking `spawn` would stop the event loop that {child.actor_class.__name__}.on_start runs on; "
                "pass `block=False` and `await` the future, as in `await instance.spawn(child, block=False)`"
            )

    def remove(self, cell: Cell) -> Future[Any]:
        """Stop a child for good. The future is done once it has been terminated."""
        with self._runtime.lock:
            cell.removed = True
        halted = lifecycle.halt(cell, _spec(cell).shutdown)
        removed: Future[None] = Future(cell)
        halted.add_done_callback(lambda _: (lifecycle.terminate(cell), removed.try_set(None)))  # type: ignore[func-returns-value]
        return removed

    def take_back(self, child: Cell) -> None:
        """Undo `forget` for a child that is still alive."""
        with self._runtime.lock:
            if not self._open:
                raise ActorDeadError(f"instance {self._runtime.name!r} is closed")
            self.children[child.name] = child

    def reopen(self) -> None:
        """Accept children again, with a fresh budget, after the owner has restarted."""
        self._open, self._restart_times, self._last_recovery = True, (), _NOTHING_PENDING

    def restart_and_wait(self, cell: Cell) -> None:
        """Start a child that is down, and raise its error if it fails to start."""
        if self._claim_start(cell, self._epoch):
            lifecycle.boot_and_wait(cell)

    def members(self) -> list[Cell]:
        """Return the children, in starting order."""
        with self._runtime.lock:
            return list(self.children.values())

    def descendants(self) -> Iterator[Cell]:
        """Yield every cell below the owner, parents first."""
        for child in self.members():
            yield child
            if isinstance(below := child.children, ChildSet):
                yield from below.descendants()

    def find(self, path: str) -> Cell | None:
        """Return the cell at a path relative to the owner, or None."""
        if (whole := self.children.get(path)) is not None:
            return whole
        # An agent's name has slashes of its own, so try each as the end of the name.
        for cut in (index for index, character in enumerate(path) if character == "/"):
            child = self.children.get(path[:cut])
            if child and isinstance(child.children, ChildSet) and (found := child.children.find(path[cut + 1 :])):
                return found
        return None

    # The owner's cell and the children's cells call the methods below.

    def nodes(self) -> list[TreeNode]:
        return [child.node() for child in self.members()]

    def path_of(self, name: str) -> str:
        return name if self.owner is None else f"{self.owner.path}/{name}"

    def forget(self, child: Cell) -> None:
        """Drop a child from the set. The caller holds `runtime.lock`."""
        if self.children.get(child.name) is child:
            del self.children[child.name]

    def halt(self) -> Future[Any]:
        """Stop all the children, and accept no new ones until `reopen`."""
        with self._runtime.lock:
            self._open = False
            self._epoch += 1
        return run_generator(self._halt_all())

    def terminate(self) -> None:
        """End all the children for good, once they are down."""
        for child in reversed(self.members()):
            lifecycle.terminate(child)

    def restarts(self, child: Cell, reason: str | BaseException) -> bool:
        """Return whether a child that ended for this reason is to be restarted."""
        return policy.restarts(_spec(child).restart, crashed=isinstance(reason, BaseException))

    def exited(self, child: Cell, reason: str | BaseException) -> None:
        """Restart or terminate a child whose incarnation has ended."""
        if not self.restarts(child, reason):
            lifecycle.terminate(child)
        elif self._rules is None or self._rules.strategy == "one_for_one":
            run_generator(self._recover(child, self._epoch, _NOTHING_PENDING))
        else:  # restarts that involve siblings go one at a time
            finished_recovery: Future[None] = Future()
            with self._runtime.lock:
                earlier, self._last_recovery = self._last_recovery, finished_recovery
            run_generator(self._recover(child, self._epoch, earlier)).add_done_callback(
                lambda _: finished_recovery.try_set(None)
            )

    def _halt_all(self) -> FutureGenerator:
        children, owner = self.members()[::-1], self.owner
        delay: Future[None] = Future()
        if owner is not None:
            owner.waiting_on = delay
        self._mark_waiting(children, delay)
        if not self.ordered:
            halts = (lifecycle.halt(child, _spec(child).shutdown) for child in children)
            yield from all_of([halted for halted in halts if not halted.done()])
        for child in children:
            if not (halted := lifecycle.halt(child, _spec(child).shutdown)).done():
                yield from self._wait_for_halt(child, halted, delay)
            # A supervisor keeps its children's cells, so that their refs outlive its own restart.
            if self._rules is None or _spec(child).restart == "temporary":
                lifecycle.terminate(child)
            else:
                self._mark_waiting([child], delay)
        if owner is not None:
            owner.waiting_on, delay._cell = None, owner
            if self._rules is None:
                owner.children = None

    def _wait_for_halt(self, child: Cell, halted: Future[Any], delay: Future[None]) -> FutureGenerator:
        deadlock.block_on(delay, by=child)
        yield halted
        delay._cell = None

    def _mark_waiting(self, cells: list[Cell], delay: Future[None]) -> None:
        """Record that the cells that are down wait on `delay`, so that a sibling that blocks on one gets an error."""
        with self._runtime.lock:
            for cell in cells:
                if cell.status is lifecycle.DOWN:
                    cell.waiting_on = delay

    def _recover(self, failed: Cell, epoch: int, earlier: Future[Any]) -> FutureGenerator:
        """Once `earlier` is done, restart a failed child and its group until all start or the budget is spent."""
        generation = failed.generation
        yield earlier
        if failed.generation != generation:
            return
        strategy = (self._rules or _DEFAULTS).strategy
        while (group := self._group_of(failed, strategy, epoch)) is not None:
            history = failed.history = failed.history or _History()
            if not self._spend_budget(failed, history):
                self._give_up(failed)
                return
            delay: Future[None] = Future()
            self._mark_waiting(group, delay)
            for sibling in reversed(group):
                if epoch != self._epoch:
                    return
                if not (halted := lifecycle.halt(sibling, _spec(sibling).shutdown)).done():
                    yield from self._wait_for_halt(sibling, halted, delay)
                self._mark_waiting([sibling], delay)
                if _spec(sibling).restart == "temporary":
                    lifecycle.terminate(sibling)
            if pause := self._backoff(failed, history):
                if (report := failed.spec.actor_class.__tutela_traits__.before_backoff) is not None:
                    report(failed, pause)
                yield self._runtime.sleep(pause)
            history.up_since = self._runtime.clock.monotonic()
            for child in group:
                if self._claim_start(child, epoch) and (error := (yield from self._boot(child, delay))) is not None:
                    log.error("%s failed to restart", child, exc_info=error)
                    if not child.removed:  # a removed child is skipped, so that those after it still start
                        failed = child
                        break
            else:
                return

    def _boot(self, child: Cell, delay: Future[None]) -> FutureGenerator:
        """Start a child, and return the error of its start, or None."""
        deadlock.block_on(delay, by=child)
        try:
            return (yield lifecycle.boot(child))
        except ActorDeadError:  # whoever abandoned the start decides what follows
            return None
        finally:
            delay._cell = None

    def _group_of(self, failed: Cell, strategy: str, epoch: int) -> list[Cell] | None:
        """Return the children that restart with `failed`, itself included, or None if it no longer needs a restart."""
        with self._runtime.lock:
            if not self._may_start(failed, epoch):
                return None
            return list(policy.affected(strategy, [] if strategy == "one_for_one" else self.members(), failed))

    def _may_start(self, child: Cell, epoch: int) -> bool:
        return self._open and epoch == self._epoch and child.status is lifecycle.DOWN and not child.removed

    def _claim_start(self, child: Cell, epoch: int) -> bool:
        """Mark a child as STARTING. Return False if it was removed, halted or started meanwhile."""
        with self._runtime.lock:
            if claimed := self._may_start(child, epoch):
                child.status, child.waiting_on = lifecycle.STARTING, None
                child.restarts += 1
            return claimed

    def _spend_budget(self, failed: Cell, history: _History) -> bool:
        """Count one restart. Return False if the budget does not allow it."""
        if isinstance(failed.spec, UnlimitedChild):
            return True
        rules, now = self._rules or _DEFAULTS, self._runtime.clock.monotonic()
        with self._runtime.lock:
            spent = policy.spend(
                self._restart_times if self._rules else history.restarts, now, rules.max_restarts, rules.within
            )
            if spent is not None and rules.max_restarts != float("inf"):
                self._restart_times = history.restarts = spent
        return spent is not None

    def _backoff(self, failed: Cell, history: _History) -> float:
        """Count one more failure, and return the seconds to wait before the restart."""
        if (backoff := _spec(failed).backoff) is None:
            return 0
        uptime = self._runtime.clock.monotonic() - history.up_since
        history.failures = policy.failures_in_a_row(backoff, history.failures, uptime)
        return backoff.delay(history.failures, random.random())

    def _give_up(self, failed: Cell) -> None:
        """Handle a spent budget: crash the supervisor, or terminate a child that has none."""
        rules, cause = self._rules or _DEFAULTS, failed.reason
        error = RestartLimitError(
            f"{failed} needed more than {rules.max_restarts} restarts in {rules.within:g} seconds; "
            f"it last ended with {cause if isinstance(cause, str) else summary(cause)}",
            {"actor": failed.path, "max_restarts": rules.max_restarts, "within": rules.within},
        )
        error.__cause__ = None if isinstance(cause, str) else cause
        if self._rules is None or (owner := self.owner) is None:
            log.error("%s; it stays down", error.message)
            failed.reason = error
            lifecycle.terminate(failed)
            return
        with self._runtime.lock:
            self._epoch += 1
            generation = owner.generation
        owner.notify(lambda: owner.generation == generation and lifecycle.crash(owner, generation, error))  # type: ignore[func-returns-value]
