import asyncio
import contextvars
import os
import sys
import time

import pytest

import tutela
from tests.worker_support.marks import output_of

region = contextvars.ContextVar("region", default=None)


def look():
    return os.getpid(), region.get(), os.environ.get("TUTELA_TEST_POOL")


async def look_async():
    return look()


class Looker(tutela.Actor):
    def on_receive(self, message):
        return look(), sys.argv


def test_it_runs_once_in_each_process_outside_the_timeout_and_its_changes_last(marks, monkeypatch):
    def init():
        marks.add(os.getpid())
        region.set("eu")
        os.environ["TUTELA_TEST_POOL"] = "open"
        time.sleep(0.5)

    with tutela.Instance("init", worker_init=init, max_workers=1, default_timeout=0.4, default_retries=0) as shop:
        tasks = [shop.submit(look), shop.submit(look_async)]
        in_actor, argv = shop.spawn(tutela.Child(Looker, process=True)).ask("look")
        seen = [in_actor, *(task.result() for task in tasks)]
        monkeypatch.setenv("TUTELA_TEST_OTHER", "changed")
        seen += [shop.run(look), shop.run(look_async)]
    assert {each[1:] for each in seen} == {("eu", "open")}
    assert sorted(marks.pids()) == sorted({each[0] for each in seen})
    assert argv == sys.argv


def test_an_async_one_runs_on_the_loop_of_the_actions():
    async def init():
        await asyncio.sleep(0.01)
        region.set(asyncio.get_running_loop())

    async def same_loop():
        return region.get() is asyncio.get_running_loop()

    class Checker(tutela.Actor):
        async def on_receive(self, message):
            return await same_loop()

    with tutela.Instance("init", worker_init=init) as shop:
        assert shop.spawn(tutela.Child(Checker, process=True)).ask("check")
        tasks = [shop.submit(each) for each in [same_loop] * 5 + [lambda: same_loop()]]
        assert all(task.result() for task in tasks)


@pytest.mark.system
def test_a_failure_has_its_cause_and_the_next_call_gets_a_new_worker(marks):
    def init():
        if "up" not in marks.all():
            raise ConnectionError("the database is down")

    with tutela.Instance("init", worker_init=init, max_workers=1) as shop:
        for target in (look, look_async):
            with pytest.raises(tutela.ConfigurationError, match=r"worker_init.*database is down") as caught:
                shop.run(target)
            assert type(caught.value.__cause__) is ConnectionError
        with pytest.raises(tutela.ConfigurationError, match=r"worker_init.*database is down"):
            shop.spawn(tutela.Child(Looker, process=True))
        marks.add("up")
        assert shop.run(look)[0] != shop.run(look_async)[0]


def test_it_must_be_a_function():
    with pytest.raises(tutela.ConfigurationError, match="worker_init"):
        tutela.Instance("init", worker_init="setup")


@pytest.mark.system
def test_its_log_handlers_stay_unless_the_host_has_the_same(python, tmp_path):
    script = """
        import logging, sys, tutela

        def init():
            logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message)s")
            logging.root.addHandler(logging.FileHandler("worker.log"))

        logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message)s")
        with tutela.Instance("init", worker_init=init) as shop:
            shop.run(lambda: logging.info("one"))
            shop.run(lambda: logging.info("two"))
        """
    assert output_of(python(script=script)) == (tmp_path / "worker.log").read_text() == "one\ntwo\n"
