"""Steady traffic, during which a test injects a fault."""

import threading
import time
from collections import Counter

from tests.cluster import app
from tests.waiting import until
from tutela import Signal, TutelaError

SERVICE_RETURNS_WITHIN = 20


class Load:
    """Keeps several signals in flight to each agent, and counts the answers."""

    def __init__(self, cluster, ids):
        self.refs = [cluster.agent(app.counter, each) for each in ids]
        self.acknowledged, self.refused = Counter(), Counter()
        self.pids = {}
        self.rounds = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.wait_for_service()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join(SERVICE_RETURNS_WITHIN)

    def wait_for_service(self):
        """Wait until every agent has acknowledged a signal that was sent after this call."""
        give_up, rounds = time.monotonic() + SERVICE_RETURNS_WITHIN, self.rounds
        until(lambda: self.rounds > rounds, SERVICE_RETURNS_WITHIN)
        before = self.acknowledged.copy()
        until(lambda: all(self.acknowledged[r.id] > before[r.id] for r in self.refs), give_up - time.monotonic())

    def check_counted_once(self):
        assert not self._thread.is_alive()
        states = {ref.id: ref.ask(Signal("add", {"by": 0})) for ref in self.refs}
        assert {name: state.count for name, state in states.items()} == self.acknowledged
        assert {name: ref.state().count for name, ref in zip(states, self.refs, strict=True)} == self.acknowledged
        assert not any(state.disorder for state in states.values())

    def _send(self):
        place = 0
        while not self._stopping.is_set():
            sent = []
            for _ in range(4):
                place += 1
                sent += [(ref.id, ref.ask(Signal("add", {"place": place}), block=False)) for ref in self.refs]
            for name, reply in sent:
                try:
                    self.pids[name] = reply.get().pid
                    self.acknowledged[name] += 1
                except TutelaError as error:
                    self.refused[error.type] += 1
            self.rounds += 1
