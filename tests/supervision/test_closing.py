"""Closing a large tree: idle actors stop on the closing thread, and one log line reports all that was cut short."""

import math
import threading

from tests.actors.samples import Puppet, hold
from tests.waiting import WAIT_LIMIT
from tutela import Actor, Agent, Child, Cron, Supervisor


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "tutela"]


def close_when_idle(instance):
    """Close with no time to spare, once every actor has started. A starting actor would be reported as work."""
    assert instance._services.wait_for_work(WAIT_LIMIT)
    instance.close(0)


def test_idle_timers_stop_and_disarm_even_with_no_time_left(instance, caplog):
    daily = Agent("daily", schedules=[Cron("0 6 * * *", "tick")])
    refs = [instance.agent(daily, str(index)) for index in range(200)]
    jobs = [job for ref in refs for job in ref._background.jobs.values()]
    alarms = [alarm for job in jobs for alarm in job.cell.actor._alarms]
    close_when_idle(instance)
    assert len(alarms) == 200 and not any(alarm.callback for alarm in alarms)
    assert not any(job.cell.ref.is_alive() for job in jobs) and not any(ref.is_alive() for ref in refs)
    assert warnings_in(caplog) == []


def test_what_a_close_cuts_short_is_one_line(instance, caplog):
    refs = [instance.spawn(Child(Puppet, shutdown=math.inf)) for _ in range(5)]
    gates = [hold(ref) for ref in refs]
    for ref in refs[:3]:
        ref.tell("lost")
    instance.close(0)
    lines = warnings_in(caplog)
    for gate in gates:
        gate.open()
    [summary] = [line for line in lines if "still had work" not in line]
    assert "left to finish alone (and 4 more like it)" in summary
    assert "1 message(s) left in its mailbox (and 2 more like it)" in summary


def test_on_stop_is_skipped_and_reported_once_the_grace_is_used_up(instance, caplog, monkeypatch):
    monkeypatch.setattr("tutela.actors.runtime._TOTAL_STOP_GRACE", 0)
    stopped, release = [], threading.Event()

    class Tidy(Actor):
        def on_stop(self):
            stopped.append(self)
            release.wait()

    refs = [instance.spawn(Tidy) for _ in range(50)]
    close_when_idle(instance)
    [summary] = warnings_in(caplog)
    release.set()
    assert len(stopped) <= 1 and not any(ref.is_alive() for ref in refs)
    assert "before its on_stop could run (and 4" in summary


def test_a_stop_outside_a_close_is_logged_at_once(instance, caplog):
    supervisor = instance.spawn(Supervisor([Child(Puppet, name="stuck", shutdown=0.01)]))
    gate = hold(supervisor.children()[0])
    supervisor.remove("stuck")
    gate.open()
    assert any("did not stop" in line for line in warnings_in(caplog))
