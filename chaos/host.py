"""A host: one instance in a process of its own, which serves each request on a new thread.

No call here has a timeout, so one that Tutela never resolves is never answered.
"""

from __future__ import annotations

import contextlib
import faulthandler
import gc
import logging
import random
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any

import psutil

from chaos import plants, queue_workload, saga_workload, workload
from chaos.attempt_notes import QUEUE_BUDGET, note_failure
from chaos.ledger import note
from tutela import (
    ActorDeadError,
    Child,
    Instance,
    InvalidInputError,
    RunBlockedError,
    RunSnapshot,
    Signal,
    StorageError,
    Supervisor,
    Timeout,
    TutelaError,
)

MAX_WORKERS = 3
_REQUEST_THREAD = "request"
_ACTORS = ("plain-0", "plain-1", "plain-2", "isolated")
_MAX_TIMER_RESTARTS = 2
"""Further crashes would back a timer off for longer than a round lasts."""


class Host:
    def __init__(self, url: str) -> None:
        self._shop = Instance(
            "chaos",
            storage=url,
            agents=[workload.account, workload.clock, *saga_workload.DEFINITIONS],
            queues=[queue_workload.jobs],
            max_workers=MAX_WORKERS,
            preload=["chaos.workload", "chaos.saga_workload"],
        )
        self._shop.subscribe("tutela.actor.crashed", lambda event: note("crashed", actor=event.data["actor"]))
        plain = [Child(workload.Echo, name=name) for name in _ACTORS[:-1]]
        self._actors = self._shop.spawn(Supervisor(plain, max_restarts=10**6, name="actors"))
        self._starting = threading.Lock()

    # The workload.

    def signal(self, account: str, type: str, mark: str, to: str) -> None:
        self._shop.agent("account", account).ask(Signal(type, {"mark": mark, "to": to}, id=mark))

    def hibernate(self, account: str) -> None:
        self._shop.agent("account", account).hibernate()

    def wind(self, clock: str) -> None:
        self._shop.agent("clock", clock).ask(Signal("wind"))

    def run(self, workflow: str, run: str, ending: str) -> dict[str, Any]:
        handle = self._shop.start(saga_workload.WORKFLOWS[workflow], {"run": run, "ending": ending}, id=run)
        while not (seen := handle.wait()).done or seen.undo_failed:
            if seen.status == "blocked":
                raise RunBlockedError(str(seen.error))  # The client retries until a release that fits is back.
            if seen.done:
                _note_failures(run, seen)
                note("undos renewed", owner=run)
                with contextlib.suppress(InvalidInputError):  # An earlier try of this request got there first.
                    handle.retry_undo()
            elif ending == "cancel":
                handle.cancel()
            for request in seen.requests if ending != "cancel" else ():
                handle.respond(request, "approved")
        _note_failures(run, seen)
        outputs = {name: step.output for name, step in seen.steps.items()}
        return {"status": str(seen.status), "tokens": saga_workload.tokens_in(outputs), "error": str(seen.error)}

    def enqueue(self, action: str, mark: str, key: str, seconds: float) -> str:
        target = queue_workload.ACTIONS.get(action, queue_workload.plain)
        return self._shop.enqueue(target, {"mark": mark, "key": key, "seconds": seconds}, key=key, unique=mark).id

    def echo(self, value: str) -> Any:
        return self._shop.run(workload.echo, {"value": value})

    def hang(self) -> None:
        self._shop.run(workload.hang)

    def ask_actor(self, name: str, value: str) -> Any:
        if name == "isolated":
            with self._starting:  # It starts at first use, because it needs a new interpreter.
                if self._shop.find("actors/isolated") is None:
                    self._actors.add(Child(workload.Echo, name=name, process=True))
        if (actor := self._shop.find(f"actors/{name}")) is None:
            raise ActorDeadError(f"{name} is not in the tree")  # The client retries until it is back.
        return actor.ask(value)

    # Faults.

    def pids(self, kind: str) -> list[int]:
        """Return the pids of the processes of that kind, or only of the busy ones if any are busy."""
        nodes = [node for node in self._shop.tree().walk() if node.pid and kind in (node.kind, node.name)]
        return [node.pid or 0 for node in [node for node in nodes if node.status == "busy"] or nodes]

    def crash_actor(self, choice: int) -> None:
        if (actor := self._shop.find(f"actors/{_ACTORS[choice % 3]}")) is not None:
            actor.tell("poison")

    def crash_agent(self, account: str) -> None:
        self._shop.agent("account", account).tell(Signal("poison"))

    def crash_timer(self, choice: int) -> None:
        paths = [
            f"agents/{agent.name}/{node.name}"
            for agent in self._shop.tree().walk()
            for node in agent.children
            if node.kind == "timer" and agent.name.startswith("clock/")
            if node.status == "running" and node.restarts < _MAX_TIMER_RESTARTS
        ]
        if paths and (timer := self._shop.find(random.Random(choice).choice(paths))) is not None:
            timer.tell("poison")

    # The audit.

    def marks(self, agent: str, id: str) -> Any:
        return self._shop.agent(agent, id).state().marks

    def hand_over(self, agent: str, id: str, once: str) -> Any:
        return self._shop.agent(agent, id).ask(Signal("hand_over", id=once)).handed

    def retry_dead_letters(self) -> None:
        for letter in self._shop.dead_letters():
            signal = letter.signal or Signal("unreadable")
            data = signal.data if isinstance(signal.data, dict) else {}
            mark = data.get("mark") or (signal.subject if signal.type.startswith("replied") else None)
            note("dead letter", id=letter.agent_id, type=signal.type, mark=mark, reason=letter.reason[:300])
            letter.retry()

    def unfinished_tasks(self) -> int:
        counts = self._shop.queue(queue_workload.jobs).counts()
        return counts["queued"] + counts["running"]

    def hand_over_tasks(self) -> None:
        """Enter every task in the ledger, and delete those that have succeeded."""
        for task in self._shop.tasks(limit=10**6):
            if mark := ((seen := task.snapshot()).params or {}).get("mark"):
                note("task", id=seen.id, mark=mark, status=str(seen.status), result=seen.result)
                if seen.status == "failure":
                    note_failure(mark, f"queued {seen.id}", seen.errors[-1].to_dict(), QUEUE_BUDGET)
        self._shop.queue(queue_workload.jobs).purge("success")

    def probe_slots(self, audit: str, timeout: float) -> bool:
        """Return True if every slot of the queue can be held at once, and every key can get one."""
        params = [{"audit": audit, "key": key, "timeout": timeout} for key in queue_workload.KEYS]
        tasks = [self._shop.enqueue(queue_workload.probe, each, key=str(each["key"])) for each in params]
        try:
            return all(task.result(timeout + 1) for task in tasks)
        except Timeout:
            return False

    def tree(self) -> str:
        faulthandler.dump_traceback()
        return str(self._shop.tree())

    def measure(self) -> dict[str, int]:
        processes = sum(node.pid is not None for node in self._shop.tree().walk() if node.kind != "task")
        workers = sum(node.kind == "worker" for node in self._shop.tree().walk())
        return {**_resources(), "processes": processes, "workers": workers}

    def close(self) -> None:
        self._shop.close(1)


def _note_failures(run: str, seen: RunSnapshot) -> None:
    for entry in seen.history:
        name = entry.name.rpartition(".")[2]
        if entry.error is not None and name in saga_workload.ATTEMPTED:
            if entry.status in ("failure", "timed_out"):
                note_failure(run, name, entry.error.to_dict())
            elif entry.status == "compensation_failed":
                note_failure(run, f"undo {name}", entry.error.to_dict())


def _resources() -> dict[str, int]:
    gc.collect()
    me = psutil.Process()
    return {
        "threads": sum(thread.name != _REQUEST_THREAD for thread in threading.enumerate()),
        "descriptors": me.num_fds(),
        "children": len(me.children(recursive=True)),
        "blocks": sys.getallocatedblocks(),
        "rss": me.memory_info().rss,
    }


class _ToLedger(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        if "poison" not in f"{record.getMessage()} {error}":
            unforeseen = error is not None and not isinstance(error, TutelaError)
            trace = "".join(traceback.format_exception(error))[-1200:] if error else ""
            note("surprise" if unforeseen else "log", text=f"{record.getMessage()[:400]} {trace}")


def serve(line: Connection, url: str, planted: list[str]) -> None:
    logging.getLogger().addHandler(_ToLedger())
    threading.excepthook = lambda raised: note("surprise", text=f"a thread died of {raised.exc_value!r}")
    for defect in planted:
        plants.PLANTS[defect]()
    before, sending = _resources(), threading.Lock()
    try:
        host = Host(url)
    except StorageError as error:
        note("log", text=f"the host did not start: {error}")
        return

    def answer(number: int, method: str, arguments: dict[str, Any]) -> None:
        reply: dict[str, Any]
        try:
            reply = {"value": getattr(host, method)(**arguments)}
        except TutelaError as error:
            reply = {"error": error.type, "text": error.message[:300]}
        except Exception:
            reply = {"error": "foreign", "text": traceback.format_exc()[-1500:]}
        with sending, contextlib.suppress(OSError):
            line.send((number, reply))

    threads: list[threading.Thread] = []
    with contextlib.suppress(EOFError, OSError):
        line.send((0, {}))
        while (request := line.recv()) is not None:
            threads = [thread for thread in threads if thread.is_alive()]
            threads.append(threading.Thread(target=answer, args=request, name=_REQUEST_THREAD, daemon=True))
            threads[-1].start()
    host.close()
    give_up = time.monotonic() + 10
    for thread in threads:
        thread.join(max(0, give_up - time.monotonic()))
    if unanswered := sum(thread.is_alive() for thread in threads):
        faulthandler.dump_traceback()
    note("closed", before=before, after=_resources(), unanswered=unanswered)
