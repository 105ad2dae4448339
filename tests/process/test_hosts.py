"""Workers start from every kind of main program, and end when their host does."""

import contextlib
import http.client
import os
import signal
import textwrap
import time

import psutil
import pytest

from tests.waiting import WAIT_LIMIT, is_running, until
from tests.worker_support.marks import output_of

SESSION = """
import enum, multiprocessing, os, pydantic, tutela
print("top level")
class Size(enum.Enum):
    BIG = 2

class Box(pydantic.BaseModel):
    size: Size

def square(n):
    return n * n

@tutela.action
def pack(box: Box) -> Box:
    assert box.size is Size.BIG and type(box) is Box
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return Box(size=Size(pool.apply(square, [2]) // 2))

box = tutela.run(pack, {"box": {"size": 2}})
print(type(box) is Box, box.size is Size.BIG)
def version():
    return "old"

def act():
    return version()

print(tutela.run(act))
def version():
    return "new helper"

print(tutela.run(act))
def act():
    return "new action"

print(tutela.run(act))
"""
SESSION_OUTPUT = "top level\nTrue True\nold\nnew helper\nnew action\n"


def test_a_script_with_no_main_guard(python):
    assert output_of(python(script=SESSION)) == SESSION_OUTPUT


def test_a_module_run_with_dash_m(python, tmp_path):
    (tmp_path / "app.py").write_text(SESSION)
    assert output_of(python("-m", "app")) == SESSION_OUTPUT


def test_standard_input(python):
    assert output_of(python("-"), SESSION) == SESSION_OUTPUT


def test_the_interactive_prompt(python):
    out, err = python("-i", "-q").communicate(SESSION, timeout=60)
    assert out == SESSION_OUTPUT
    assert set(err.split()) == {">>>", "..."}


def test_a_scripts_source_line_shows_in_a_workers_traceback(python):
    script = """
        import tutela
        def divide(by):
            return 1 / by  # the guilty line
        try:
            tutela.run(divide, {"by": 0}, retries=0)
        except tutela.ActionError as error:
            print(error.details["traceback"])
    """
    assert 'script.py", line 4, in divide\n    return 1 / by  # the guilty line\n' in output_of(python(script=script))


def test_workers_have_the_interpreters_options_and_not_its_input(python):
    script = """
        import sys, tutela
        print(tutela.run(lambda: (sys.flags.optimize, sys.flags.utf8_mode, sys.stdin.read())), input())
    """
    assert output_of(python("-O", "-X", "utf8", script=script), "typed\n") == "(1, 1, '') typed\n"


def test_a_forked_host_has_workers_of_its_own(python):
    script = """
        import os, sys, tutela, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        def pid():
            return os.getpid()
        before = tutela.run(pid)
        if os.fork() == 0:
            sys.exit(tutela.run(pid) == before)
        print(os.wait()[1], tutela.run(pid) == before)
    """
    assert output_of(python(script=script)) == "0 True\n"


def test_a_first_call_made_while_closing_at_exit(python):
    script = """
        import tutela
        def speak():
            print("printed")
            return tutela.run(lambda: "answered")
        class Last(tutela.Actor):
            def on_stop(self):
                print(tutela.run(speak))
        tutela.Instance("late").spawn(Last)
    """
    assert output_of(python(script=script)) == "printed\nanswered\n"


def see_the_end_of(family):
    try:
        until(lambda: not any(is_running(each.pid) for each in family))
    finally:
        for each in family:
            with contextlib.suppress(psutil.Error):
                each.kill()


BUSY_HOST = """
    import tutela
    from tests.worker_support import actions
    from tests.worker_support.marks import Marks
    marks = Marks("marks")
    tutela.submit(actions.hang_with_descendants, {"marks": marks}, timeout=600)
    tutela.submit(actions.spin_with_descendants, {"marks": marks}, timeout=600)
    marks.wait_for("running", 2)
    tutela.run(actions.start_descendants, {"marks": marks})
    marks.add("ready")
    input()
"""


@pytest.mark.parametrize("paused", [False, True])
def test_a_host_killed_with_sigkill_leaves_nothing(python, marks, paused):
    host = python(script=BUSY_HOST)
    marks.wait_for("ready")
    (spawner,) = psutil.Process(host.pid).children()
    family = [spawner, *spawner.children(recursive=True)]
    assert len(family) >= 13
    if paused:
        spawner.suspend()
    host.kill()
    killed_at = time.monotonic()
    see_the_end_of(family)
    assert time.monotonic() - killed_at < 2


def test_a_host_killed_during_preload_leaves_no_spawner(python, marks, tmp_path):
    (tmp_path / "slow.py").write_text(
        "from tests.worker_support import actions, marks\nactions.hang(marks.Marks('marks'))"
    )
    host = python(script="import tutela; tutela.Instance(preload=['slow']).run(lambda: 1)")
    marks.wait_for("running")
    family = psutil.Process(host.pid).children()
    host.kill()
    see_the_end_of(family)


def test_ctrl_c_gives_one_orderly_stop(python, marks):
    script = """
        import tutela
        from tests.worker_support import actions
        from tests.worker_support.marks import Marks
        for task in [tutela.submit(actions.nap, {"seconds": 0.05}) for _ in range(3)]:
            task.result()
        tutela.run(actions.hang_and_compensate, {"marks": Marks("marks")})
    """
    host = python(script=script)
    marks.wait_for("running")
    family = psutil.Process(host.pid).children(recursive=True)
    os.killpg(host.pid, signal.SIGINT)
    _, err = host.communicate(timeout=WAIT_LIMIT)
    assert err.count("Traceback") == 1
    assert err.endswith("KeyboardInterrupt\n")
    assert marks.all()[-1] == "compensated TaskCancelledError"
    assert not any(is_running(each.pid) for each in family)


def test_uvicorn_is_unharmed_by_a_timeout_and_stops_on_ctrl_c(python, tmp_path):
    app = """
        import time, tutela
        def work(path):
            time.sleep(600 if path == "/hang" else 0)
            return "done"
        async def app(scope, receive, send):
            try:
                body = await tutela.submit(work, {"path": scope["path"]}, timeout=0.3, retries=0)
            except tutela.TutelaError as error:
                body = error.type
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": body.encode()})
    """
    (tmp_path / "app.py").write_text(textwrap.dedent(app))
    server = python("-m", "uvicorn", "app:app", "--host", "127.0.0.1", "--port", "0", "--lifespan", "off")
    port = next(int(line.split(":")[3].split()[0]) for line in server.stderr if "running on" in line)

    def get(path):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=WAIT_LIMIT)
        try:
            connection.request("GET", path)
            return connection.getresponse().read()
        finally:
            connection.close()

    assert [get(path) for path in ("/", "/hang", "/")] == [b"done", b"ActionTimeoutError", b"done"]
    family = psutil.Process(server.pid).children(recursive=True)
    os.killpg(server.pid, signal.SIGINT)
    _, err = server.communicate(timeout=WAIT_LIMIT)
    assert "Finished server process" in err
    assert "Traceback" not in err
    assert not any(is_running(each.pid) for each in family)
