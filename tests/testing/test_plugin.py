"""The pytest plugin, in real runs of pytest, loaded under the top-level name that the wheel gives it."""

import os
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from tests.waiting import is_running
from tutela.testing import plugin

A_SUITE_THAT_USES_IT = """
import contextlib, multiprocessing.resource_tracker, os, subprocess
import pytest, tutela
from tutela import Agent, Every, Instance

pytestmark = pytest.mark.tutela(default_retries=0, name="from the module")
ticker = Agent("ticker", schedules=[Every(0.01, "tick")])
ticker.on("tick", lambda: {"ticked": True}, timeout=0)

def pid():
    return os.getpid()

@pytest.fixture(scope="module")
def shared():
    with contextlib.closing(Instance("shared")) as instance:
        yield instance

def test_run_uses_the_instance(tutela_instance):
    assert tutela.run(pid) in {node.pid for node in tutela_instance.tree().walk()}

@pytest.mark.tutela(name="closest", agents=[ticker])
def test_the_clock_drives_it(tutela_instance, tutela_clock):
    ref = tutela_instance.agent("ticker")
    assert ref.jobs()[0].next_at.timestamp() == pytest.approx(tutela_clock.time() + 0.01, abs=1e-3)
    tutela_clock.advance(0.01)
    assert (tutela_instance.name, ref.state()) == ("closest", {"ticked": True})

def test_time_is_real_without_the_clock(tutela_instance):
    fired = tutela.Future()
    tutela_instance.subscribe("tutela.timer.fired", lambda signal: fired.done() or fired.set(signal))
    tutela_instance.agent(ticker)
    fired.get(timeout=20)

def test_what_is_meant_to_outlive_a_test(tutela_no_leaks, shared):
    assert shared.run(pid) != tutela.run(pid)
    multiprocessing.resource_tracker.ensure_running()

def test_a_process_that_was_killed_and_not_waited_for(tutela_no_leaks):
    subprocess.Popen(["sleep", "60"]).kill()

def test_leaks_a_process(tutela_instance):
    subprocess.Popen(["sleep", "60"], start_new_session=True)

def test_leaks_an_instance(tutela_clock):
    Instance("forgotten").run(pid)

def test_the_next_test_is_unharmed(tutela_instance):
    Instance("forgotten").close()
"""

A_SUITE_THAT_DOES_NOT = """
import subprocess, sys, threading

def test_starts_a_server():
    global server
    server = subprocess.Popen(["sleep", "60"])

def test_nothing_was_loaded_started_or_killed():
    was_running = server.poll() is None
    server.kill()
    assert was_running and threading.active_count() == 1
    assert "pytest_tutela" in sys.modules and not {"tutela", "pydantic", "psutil"} & sys.modules.keys()
"""


def run_suite(folder, source):
    """Run a suite, and return what went wrong in each test, by its name."""
    shutil.copy(plugin.__file__, folder / "pytest_tutela.py")
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-p", "pytest_tutela", "--strict-markers", "--junitxml=report.xml"]
    environment = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=100)
    cases = ElementTree.parse(folder / "report.xml").iter("testcase")
    problems = {case.get("name"): "".join(case.itertext()) for case in cases}
    assert len(problems) == source.count("def test_"), done.stdout
    assert done.returncode == any(problems.values())
    return {name: text for name, text in problems.items() if text}


@pytest.fixture(scope="module")
def problems(tmp_path_factory):
    return run_suite(tmp_path_factory.mktemp("suite"), A_SUITE_THAT_USES_IT)


def test_only_the_tests_that_leak_fail(problems):
    assert list(problems) == ["test_leaks_a_process", "test_leaks_an_instance"], problems


def test_a_leak_is_named_and_ended(problems):
    assert "sleep 60" in problems["test_leaks_a_process"]
    assert "instance 'forgotten' was not closed" in problems["test_leaks_an_instance"]
    pids = re.findall(r"pid (\d+)", "".join(problems.values()))
    assert [is_running(int(pid)) for pid in pids] == [False, False]


def test_a_suite_that_never_uses_tutela_does_not_even_import_it(tmp_path):
    assert run_suite(tmp_path, A_SUITE_THAT_DOES_NOT) == {}
