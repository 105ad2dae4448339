import logging
import os
import sys
import threading

import pytest

import tutela
from tests.waiting import is_running, until
from tests.worker_support import actions
from tests.worker_support.marks import output_of
from tutela import ActionTimeoutError, WorkerCrashedError


def test_prints_arrive_once_and_before_the_result(pool, capfd):
    def speak():
        print("caf\u00e9 \udc80")
        print("warning", file=sys.stderr)
        tutela.run(lambda: print("nested"))
        print("no newline", end="")

    pool.run(speak)
    assert capfd.readouterr() == ("caf\u00e9 \\udc80\nnested\nno newline", "warning\n")


def test_prints_before_a_crash_arrive(pool, capsys):
    def last_words():
        print("last words")
        os._exit(1)

    with pytest.raises(WorkerCrashedError):
        pool.run(last_words)
    assert capsys.readouterr().out == "last words\n"


@pytest.mark.capped
def test_a_flood_arrives_whole_and_in_order(pool, capsys):
    def flood():
        for number in range(10_000):
            print(number)

    pool.run(flood)
    assert capsys.readouterr().out.split() == list(map(str, range(10_000)))


@pytest.mark.capped
def test_an_endless_flood_is_killed_and_its_finally_block_runs(pool, capsys):
    def flood():
        try:
            while True:
                print("x" * 100)
        finally:
            print("tidied")

    with pytest.raises(ActionTimeoutError):
        pool.run(flood, timeout=0.2, grace=20)
    assert capsys.readouterr().out.endswith("tidied\n")


def test_a_stuck_stream_holds_the_action_back_but_not_its_kill(pool, marks, monkeypatch):
    unstuck = threading.Event()

    class Stuck:
        written = 0

        def write(self, text):
            unstuck.wait()
            self.written += len(text)

        def flush(self):
            pass

    def flood(marks):
        marks.add(actions.pid())
        while True:
            print("x" * 100_000)

    monkeypatch.setattr(sys, "stdout", stream := Stuck())
    task = pool.submit(flood, {"marks": marks}, timeout=0.5, grace=0.5)
    try:
        until(lambda: marks.pids() and not is_running(*marks.pids()))
    finally:
        unstuck.set()
    with pytest.raises(ActionTimeoutError):
        task.result()
    assert 0 < stream.written < 2**23


@pytest.mark.parametrize("damage", [lambda: sys.stdout.close(), lambda: setattr(sys, "stdout", None)])
def test_an_action_that_breaks_stdout_does_not_silence_the_next(single, capsys, damage):
    single.run(damage)
    single.run(lambda: print("heard"))
    assert capsys.readouterr().out == "heard\n"


def test_log_records_keep_their_fields_and_follow_the_hosts_levels(single, caplog):
    def work():
        logger = logging.getLogger("shop.orders")
        logger.debug("order %d", 7, extra={"tenant": "acme", "lock": threading.Lock()})
        try:
            raise KeyError("sku")
        except KeyError:
            logger.exception("failed")

    single.run(work)
    assert caplog.messages == ["failed"]
    assert "KeyError: 'sku'" in caplog.text
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "shop"):
        single.run(work)
    assert caplog.messages == ["order 7", "failed"]
    assert (caplog.records[0].tenant, caplog.records[0].funcName) == ("acme", "work")


def test_handlers_set_up_at_import_write_each_record_once(python, tmp_path):
    for name in ("attempts", "lazy"):
        (tmp_path / f"{name}.py").write_text(
            "import logging, sys\n"
            "logging.basicConfig(stream=sys.stdout, level='INFO', format='root %(message)s')\n"
            "own = logging.getLogger(__name__)\n"
            "own.addHandler(logging.StreamHandler(sys.stdout))\n"
            "own.propagate = False\n"
            "def act():\n"
            "    import lazy\n"
            "    logging.info('one')\n"
            "    own.info('two')\n"
            "    lazy.own.info('three')\n"
        )
    host = python(script="import attempts, lazy, tutela; tutela.run(attempts.act)")
    assert output_of(host) == "root one\ntwo\nthree\n"
