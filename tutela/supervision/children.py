"""One parent's children: starting, restarting and stopping them as `policy` decides.

A family has no thread and does not need its parent's turn, so a parent that waits on a crashed child still sees it
come back. Its steps run on whichever thread finished the step before. `runtime.lock` guards `children` and `_epoch`.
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
from tutela.actors.runtime import Runtime
from tutela.core import checks
from tutela.core.errors import ActorDeadError, ConfigurationError, RestartLimitError
from tutela.core.log import log
from tutela.core.text import summary
from tutela.core.tree import TreeNode
from tutela.supervision import policy
from tutela.supervision.specs import Child, Supervisor

MAX_DEPTH = 50
"""Stopping a tree takes ten of Python's thousand frames for each level."""

_DEFAULTS = Supervisor()
_NOTHING_PENDING: Future[Any] = finished(None)


@dataclasses.dataclass(slots=True)
class _History:
    restarts: tuple[float, ...] = ()
    failures: int = 0
    up_since: float = 0


def _spec(cell: Cell) -> Child:
    return cell.spec  # type: ignore[return-value]


class ChildSet:
    """With `rules`, the children share a budget and its end crashes the owner. Without, each lives or ends alone."""

    __slots__ = (
        "children",
        "ordered",
        "depth",
        "_runtime",
        "owner",
        "_rules",
        "_open",
        "_epoch",
        "_spent",
        "_pending",
        "_made",
    )

    def __init__(self, runtime: Runtime, owner: Cell | None, rules: Supervisor | None = None) -> None:
        self.children: dict[str, Cell] = {}
        self.ordered = True
        """False lets all children stop at once."""
        self.depth: int = 1 if owner is None else cast("ChildSet", owner.parent).depth + 1
        """Of its children, below the instance."""
        self._runtime = runtime
        self.owner = owner
        self._rules = rules
        self._open = True
        self._epoch = 0
        """Goes up at each halt, which calls off the restarts that were under way."""
        self._spent: tuple[float, ...] = ()
        self._pending = _NOTHING_PENDING
        self._made = 0

    def check_depth(self, levels_below: int = 0) -> None:
        if self.depth + levels_below > MAX_DEPTH:
            checks.nesting(f"a child of {self.owner}", self.depth + levels_below, MAX_DEPTH)

    def enlist(self, spec: ActorSpec, name: str | None) -> Cell:
        """Add a child that the caller will boot."""
        self.check_depth()
        with self._runtime.lock:
            if not self._open:
                self._runtime.check_open()
                raise ActorDeadError(f"{self.owner or f'instance {self._runtime.name!r}'} is stopping")
            if name is None:
                name = stem = spec.actor_class.__name__.lstrip("_")
                while name in self.children or (self._rules and name in self._rules._names):
                    self._made += 1
                    name = f"{stem}-{self._made + 1}"
            elif name in self.children:
                raise ConfigurationError(f"the name {self.path_of(name)!r} is taken")
            cell = self.children[name] = Cell(self._runtime, spec, name, self)
            cell.status = lifecycle.STARTING
        return cell

    def start(self, child: Child, name: str | None = None) -> Cell:
        """Add a child, and return once its `on_start` has."""
        cell = self.enlist(child, name or child.name)
        try:
            lifecycle.boot_and_wait(cell)
        except BaseException:
            self.remove(cell)
            raise
        return cell

    def remove(self, cell: Cell) -> Future[Any]:
        """Stop a child for good."""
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
        """The owner has restarted."""
        self._open, self._spent, self._pending = True, (), _NOTHING_PENDING

    def restart_and_wait(self, cell: Cell) -> None:
        if self._claim_start(cell, self._epoch):
            lifecycle.boot_and_wait(cell)

    def members(self) -> list[Cell]:
        with self._runtime.lock:
            return list(self.children.values())

    def descendants(self) -> Iterator[Cell]:
        for child in self.members():
            yield child
            if isinstance(family := child.children, ChildSet):
                yield from family.descendants()

    def find(self, path: str) -> Cell | None:
        if (whole := self.children.get(path)) is not None:
            return whole
        # An agent's name has slashes of its own, so try each as the end of the name.
        for cut in (index for index, letter in enumerate(path) if letter == "/"):
            child = self.children.get(path[:cut])
            if child and isinstance(child.children, ChildSet) and (found := child.children.find(path[cut + 1 :])):
                return found
        return None

    # What the owner's cell and the children's cells call.

    def nodes(self) -> list[TreeNode]:
        return [child.node() for child in self.members()]

    def path_of(self, name: str) -> str:
        return name if self.owner is None else f"{self.owner.path}/{name}"

    def forget(self, child: Cell) -> None:
        if self.children.get(child.name) is child:
            del self.children[child.name]

    def halt(self) -> Future[Any]:
        with self._runtime.lock:
            self._open = False
            self._epoch += 1
        return run_generator(self._halt_all())

    def terminate(self) -> None:
        for child in reversed(self.members()):
            lifecycle.terminate(child)

    def restarts(self, child: Cell, reason: str | BaseException) -> bool:
        return policy.restarts(_spec(child).restart, crashed=isinstance(reason, BaseException))

    def exited(self, child: Cell, reason: str | BaseException) -> None:
        if not self.restarts(child, reason):
            lifecycle.terminate(child)
        elif self._rules is None or self._rules.strategy == "one_for_one":
            run_generator(self._recover(child, self._epoch, _NOTHING_PENDING))
        else:  # restarts that involve siblings go one at a time
            mine: Future[None] = Future()
            with self._runtime.lock:
                earlier, self._pending = self._pending, mine
            run_generator(self._recover(child, self._epoch, earlier)).add_done_callback(lambda _: mine.try_set(None))

    def _halt_all(self) -> FutureGenerator:
        children, owner = self.members()[::-1], self.owner
        delay: Future[None] = Future()
        if owner is not None:
            owner.waiting_on = delay
        self._keep_down(children, delay)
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
                self._keep_down([child], delay)
        if owner is not None:
            owner.waiting_on, delay._cell = None, owner
            if self._rules is None:
                owner.children = None

    def _wait_for_halt(self, child: Cell, halted: Future[Any], delay: Future[None]) -> FutureGenerator:
        deadlock.hold_up(delay, by=child)
        yield halted
        delay._cell = None

    def _keep_down(self, cells: list[Cell], delay: Future[None]) -> None:
        """Those that are down wait for their siblings, so a sibling must not be left to block on one of them."""
        with self._runtime.lock:
            for cell in cells:
                if cell.status is lifecycle.DOWN:
                    cell.waiting_on = delay

    def _recover(self, failed: Cell, epoch: int, earlier: Future[Any]) -> FutureGenerator:
        generation = failed.generation
        yield earlier
        if failed.generation != generation:
            return
        strategy = (self._rules or _DEFAULTS).strategy
        while (group := self._group_of(failed, strategy, epoch)) is not None:
            history = failed.history = failed.history or _History()
            if not self._spend(failed, history):
                self._give_up(failed)
                return
            delay: Future[None] = Future()
            self._keep_down(group, delay)
            for sibling in reversed(group):
                if epoch != self._epoch:
                    return
                if not (halted := lifecycle.halt(sibling, _spec(sibling).shutdown)).done():
                    yield from self._wait_for_halt(sibling, halted, delay)
                self._keep_down([sibling], delay)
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
                    if not child.removed:  # or those after it would stay down
                        failed = child
                        break
            else:
                return

    def _boot(self, child: Cell, delay: Future[None]) -> FutureGenerator:
        deadlock.hold_up(delay, by=child)
        try:
            return (yield lifecycle.boot(child))
        except ActorDeadError:  # whoever gave up on the start decides what follows
            return None
        finally:
            delay._cell = None

    def _group_of(self, failed: Cell, strategy: str, epoch: int) -> list[Cell] | None:
        """Who restarts with it, or None if it no longer needs restarting."""
        with self._runtime.lock:
            if not self._may_start(failed, epoch):
                return None
            return list(policy.affected(strategy, [] if strategy == "one_for_one" else self.members(), failed))

    def _may_start(self, child: Cell, epoch: int) -> bool:
        return self._open and epoch == self._epoch and child.status is lifecycle.DOWN and not child.removed

    def _claim_start(self, child: Cell, epoch: int) -> bool:
        with self._runtime.lock:
            if claimed := self._may_start(child, epoch):
                child.status, child.waiting_on = lifecycle.STARTING, None
                child.restarts += 1
            return claimed

    def _spend(self, failed: Cell, history: _History) -> bool:
        if _spec(failed)._unlimited:
            return True
        rules, now = self._rules or _DEFAULTS, self._runtime.clock.monotonic()
        with self._runtime.lock:
            spent = policy.spend(
                self._spent if self._rules else history.restarts, now, rules.max_restarts, rules.within
            )
            if spent is not None and rules.max_restarts != float("inf"):
                self._spent = history.restarts = spent
        return spent is not None

    def _backoff(self, failed: Cell, history: _History) -> float:
        if (backoff := _spec(failed).backoff) is None:
            return 0
        uptime = self._runtime.clock.monotonic() - history.up_since
        history.failures = policy.failures_in_a_row(backoff, history.failures, uptime)
        return backoff.delay(history.failures, random.random())

    def _give_up(self, failed: Cell) -> None:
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
