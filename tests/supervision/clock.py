import queue

from tests.waiting import WAIT_LIMIT
from tutela.core.clock import Alarm


class HandClock:
    """Time that moves only when the test says so."""

    def __init__(self):
        self.now = 0.0
        self._alarms = queue.SimpleQueue()

    def time(self):
        return self.now

    monotonic = time

    def call_later(self, delay, callback):
        alarm = Alarm(callback)
        self._alarms.put((delay, alarm))
        return alarm

    def call_at(self, wall, callback):
        return self.call_later(wall - self.now, callback)

    def attach(self, wait_until_quiet):
        pass

    def next_alarm(self):
        return self._alarms.get(timeout=WAIT_LIMIT)

    def ring_next(self):
        delay, alarm = self.next_alarm()
        self.now += delay
        alarm.ring()
        return delay
