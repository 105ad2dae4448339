"""An instance's agents, by name and id. Any thread may look one up; the lock makes find-or-start one step."""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections.abc import Collection
from typing import Any, cast

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.agents import formats
from tutela.agents.agent import DEFINED, RUNS_AGENT, Agent
from tutela.agents.host import AgentHost
from tutela.agents.letters import Command, Delivery, Summons
from tutela.agents.post import Post
from tutela.agents.record import ASLEEP, Record
from tutela.agents.ref import AgentRef
from tutela.core.checks import bad_option, identifier
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError
from tutela.core.log import Throttle, log
from tutela.core.text import listing, suggestion
from tutela.exec.targets import WorkflowTarget
from tutela.storage.batch import Key
from tutela.storage.database import Database
from tutela.storage.store import Store
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import child_set_of


class Directory:
    def __init__(self, runtime: Runtime, family: ChildSet, store: Store | None, idle_timeout: float) -> None:
        self.runtime = runtime
        self.store = store
        self.idle_timeout = idle_timeout
        self.turns = 0
        if store is not None:
            self.post = Post(self, store)
            runtime.activities.append(self.post.activity)
        self._family = family
        self._definitions: dict[str, Agent[Any]] = {}
        self._live: weakref.WeakValueDictionary[Key, AgentRef[Any]] = weakref.WeakValueDictionary()
        """Weak, because a hibernated agent leaves the tree and then lives only as long as someone holds its ref."""
        self._lock = threading.RLock()
        self._complaints = Throttle()
        lifecycle.on_terminated(cast("Cell", family.owner), self, self._bury_hibernated)

    def home(self, key: Key) -> int:
        """The lease of the process where an agent belongs. 0 unless a cluster has a view on that."""
        return 0

    def belongs_here(self, key: Key) -> bool | None:
        home = self.home(key)
        return home == self.store.membership.fence if home and self.store is not None else None

    def host_class(self, agent: Agent[Any]) -> type[Actor]:
        return agent._host_class or AgentHost

    def register(self, agent: Agent[Any] | str) -> Agent[Any]:
        """Like `definition`, but another definition under a known name is a mistake."""
        known = self.definition(agent)
        if isinstance(agent, WorkflowTarget):
            raise ConfigurationError(
                f"{agent!r} is not an agent: start it, or make it one with Agent(name, strategy=...)"
            )
        if known is not agent and not isinstance(agent, str):
            raise ConfigurationError(f"this instance already has a different agent named {known.name!r}")
        return known

    def definition(self, agent: Agent[Any] | WorkflowTarget | str) -> Agent[Any]:
        """The first definition seen under a name stands, since one that a worker built arrives as a copy each time."""
        if isinstance(agent, Agent):
            return self._definitions.setdefault(agent.name, agent)
        if isinstance(agent, WorkflowTarget) or (agent not in self._definitions and f"/{agent}" in self._definitions):
            return self._definitions[RUNS_AGENT]
        if not isinstance(agent, str):
            raise bad_option("an agent", "an Agent or its name", agent)
        if agent not in self._definitions:
            known = [name.lstrip("/") for name in self._definitions if name != RUNS_AGENT]
            hint = suggestion(agent, known) or f"; it knows {listing(known)}"
            raise ConfigurationError(f"this instance knows no agent named {agent!r}{hint}")
        return self._definitions[agent]

    def alias(self, name: str, agent: Agent[Any]) -> None:
        """Let `Emit` reach a run by its workflow's name."""
        self._definitions.setdefault(f"/{name}", agent)

    def of_name(self, name: str) -> list[AgentRef[Any]]:
        return [ref for ref in self._all() if ref.agent.name == name]

    def stored_definition(self, name: str) -> Agent[Any]:
        return self.definition(DEFINED.get(name, name) if name not in self._definitions else name)

    def running(self, key: Key) -> AgentRef[Any] | None:
        ref = self._live.get(key)
        return ref if ref is not None and ref.is_alive() else None

    def ref(
        self,
        agent: Agent[Any],
        agent_id: str,
        state: Any = None,
        under: tuple[AgentRef[Any], str] | None = None,
        *,
        stored: bool = True,
    ) -> AgentRef[Any]:
        """Find or start an agent, without waiting for the store. `under` is a parent and a tag."""
        key = agent.name, identifier("an agent's id", agent_id)
        if (ref := self.running(key)) is None:
            record = Record(self, agent, agent_id, None if state is None else agent._shape.first(state))
            if not stored or (under is not None and under[0]._record.store is None):
                record.store = None
            with self._lock:
                if (ref := self.running(key)) is None:
                    family = child_set_of(under[0]._cell) if under else self._family
                    name = f"{agent.name}/{under[1] if under else agent_id}"
                    cell = family.start(Child(self.host_class(agent), args=(record,)), name)
                    ref = self._live[key] = cast("AgentRef[Any]", cell.ref)
        if under is not None:
            ref._record.parent, ref._record.tag = under
        return ref

    def loaded_ref(self, agent: Agent[Any], agent_id: str, state: Any) -> AgentRef[Any]:
        """Find, thaw or start an agent. Raises if its record cannot be read, except on an event loop."""
        ref = self.ref(agent, agent_id, state)
        record = ref._record
        if record.state is ASLEEP and thread.context.cell is not ref._cell:
            if on_event_loop():
                ref._cell.enqueue(Command.THAW)
            else:
                try:
                    ref._command(Command.THAW)
                except TutelaError:
                    if not record.resumed and not ref._cell.mailbox:
                        ref.stop()
                    raise
        return ref

    def refs(self) -> list[AgentRef[Any]]:
        refs = [cell.ref for cell in self._family.descendants() if isinstance(cell.ref, AgentRef)]
        return [ref for ref in refs if ref.is_alive() and ref.agent.name != RUNS_AGENT]

    def detach(self, cell: Cell) -> None:
        with self.runtime.lock:
            self._family.forget(cell)

    def attach(self, cell: Cell) -> None:
        if cell.parent is self._family and cell.name not in self._family.children:
            self._family.take_back(cell)

    def resume(self) -> None:
        """Start each agent of a known name that the store has work for, now and whenever another process leaves."""
        assert self.store is not None
        self.store.membership.listeners.append(self.post)
        self.store.read(self.take_up_work).get()

    def take_up_work(self, database: Database) -> None:
        """On the writer's turn. The agents thaw in the background, each in the process that claims it first."""
        with contextlib.suppress(ActorDeadError):  # this instance is closing too
            for key, letter in _with_work(database, list(self._definitions.values())).items():
                if not self.runtime.closing and self.belongs_here(key) is not False:
                    ref = self.ref(self._definitions[key[0]], key[1])
                    ref._cell.enqueue(letter)
                    if type(letter) is Summons and ref._record.fence == database.leases.fence:
                        self.deliver_from(database, key)  # now, before their senders go on in another process

    def let_go_of_all(self) -> None:
        for ref in self._all():
            if ref._record.fence:
                ref._cell.enqueue(Command.LET_GO)

    def deliver(self, key: Key, delivery: Delivery) -> None:
        """On the writer's turn, where a signal is either found in the store or handed over at its commit, in order."""
        try:
            ref = self.ref(self.stored_definition(key[0]), key[1])
        except ActorDeadError:  # the instance is closing; the store keeps it for the next start
            return
        if delivery.part[1] not in ref._record.inbox:
            ref._record.inbox[delivery.part[1]] = None
            ref._cell.enqueue(delivery)

    def deliver_from(self, database: Database, key: Key, names: Collection[str] = ()) -> None:
        """On the writer's turn: these stored signals, or all."""
        if (ref := self.running(key)) is not None:
            stored, known = database.parts(key, formats.INBOX, names), ref._record.inbox
            for delivery in formats.readable_deliveries({name: stored[name] for name in stored if name not in known}):
                self.deliver(key, delivery)

    def deliver_stored(self, key: Key) -> Future[None]:
        assert self.store is not None
        return self.store.read(lambda database: self.deliver_from(database, key))

    def mark_erased(self, keys: list[Key]) -> None:
        """On the writer's turn: from here on, a turn that is still running must not write them back."""
        for key in keys:
            if (ref := self.running(key)) is not None:
                ref._record.erased = True

    def complain(self, message: str) -> None:
        """Log a failure that is being retried, but not each time."""
        if self._complaints.allows(message):
            log.error("%s", message)

    def _all(self) -> list[AgentRef[Any]]:
        with self._lock:
            return [ref for weak in self._live.valuerefs() if (ref := weak()) is not None and ref.is_alive()]

    def _bury_hibernated(self) -> None:
        for ref in self._all():
            lifecycle.terminate(ref._cell)
        if self.store is not None:
            self.post.fail_all(lambda: ActorDeadError(f"instance {self.runtime.name!r} closed before the answer came"))


def _with_work(database: Database, definitions: list[Agent[Any]]) -> dict[Key, object]:
    """Agents with work that nobody may be doing, and the letter for each. Children are left for their parents."""
    keys: dict[Key, object] = {}
    for agent in {agent.name: agent for agent in definitions}.values():
        ids = database.ids_with_parts(agent.name, formats.DUTIES, unowned=True)
        if statuses := agent._resumed_statuses():
            ids += database.ids(agent.name, statuses, unowned=True)
        keys |= {(agent.name, each): Command.THAW for each in ids}
        # A sender may have died before it could tell the owner.
        keys |= {(agent.name, each): Summons() for each in database.ids_with_parts(agent.name, [formats.INBOX])}
    for name, agent_id, tag, data in database.parts_of_kind(formats.CHILD):
        with contextlib.suppress(TutelaError, KeyError, TypeError):  # its parent reports a part that is unreadable
            keys.pop((PLAIN.decode(data)["agent"], f"{name}/{agent_id}/{tag}"), None)
    return keys
