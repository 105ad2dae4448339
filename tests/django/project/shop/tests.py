"""The project's own tests, which `tests/django/test_project.py` runs with `manage.py test`.

So the workers must follow the test runner to its database.
"""

import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from unittest import mock

from asgiref.sync import async_to_sync
from django.conf import settings
from django.core.management import CommandError, call_command
from django.core.management.base import SystemCheckError
from django.db import connection, transaction
from django.test import TestCase, TransactionTestCase, override_settings
from django.utils import timezone

import tutela
import tutela.django
from shop import tasks
from shop.framework import exceptions, task
from shop.framework import tasks as framework
from shop.models import Note
from tests.waiting import is_running, until
from tutela.django import databases

PATIENCE = 60
InvalidTask = getattr(exceptions, "InvalidTask", None) or exceptions.InvalidTaskError


class Immediate(importlib.import_module(f"{framework.__name__}.backends.immediate").ImmediateBackend):
    task_class = tutela.django.Backend.task_class


def plain():
    pass


@contextlib.contextmanager
def worker(*arguments):
    given = json.loads(os.environ["SHOP_SETTINGS"])
    given["DATABASES"]["default"]["NAME"] = str(connection.settings_dict["NAME"])
    command = [sys.executable, sys.argv[0], "tutela_work", "--workers", "2", *arguments]
    with subprocess.Popen(command, env={**os.environ, "SHOP_SETTINGS": json.dumps(given)}) as process:
        try:
            yield process
        finally:
            process.kill()


def opened():
    return tutela.Instance("django", storage=databases.default_storage())


def finished(result):
    until(lambda: result.refresh() or result.is_finished, PATIENCE)
    return result


def exists(result):
    try:
        result.refresh()
    except exceptions.TaskResultDoesNotExist:
        return False
    return True


def backend_with(**options):
    return override_settings(TASKS={"default": {"BACKEND": "tutela.django.Backend", "OPTIONS": options}})


class WithNoWorker(TestCase):
    def test_the_first_task_may_come_in_a_transaction_that_has_written(self):
        Note.objects.create(text="first")
        result = tasks.echo.using(priority=5).enqueue(1, (2, 3), text="100% ? é")
        again = tasks.echo.get_result(result.id)
        assert again == result
        assert (again.status, again.args, again.kwargs) == ("READY", [1, [2, 3]], {"text": "100% ? é"})
        assert (again.task.priority, again.attempts, again.started_at) == (5, 0, None)

    def test_a_savepoint_that_is_rolled_back_takes_only_its_own_task(self):
        kept = tasks.echo.enqueue()
        with contextlib.suppress(KeyError), transaction.atomic():
            dropped = tasks.echo.enqueue()
            raise KeyError
        assert (exists(kept), exists(dropped)) == (True, False)

    def test_an_unknown_id_or_another_task_s_is_refused(self):
        for unknown in ("0" * 26, "", "a\0b", "' OR 1=1 --", None):
            with self.assertRaises(exceptions.TaskResultDoesNotExist):
                framework.default_task_backend.get_result(unknown)
        with self.assertRaises(exceptions.TaskResultMismatch):
            tasks.read.get_result(tasks.echo.enqueue().id)

    def test_another_instance_s_task_is_not_found(self):
        result = tasks.echo.enqueue()
        with backend_with(instance="other"):
            assert not exists(result)

    def test_bad_arguments_are_refused_and_nothing_is_stored(self):
        tasks.echo.enqueue()
        with self.assertNumQueries(0):
            with self.assertRaisesRegex(tutela.InvalidInputError, "missing a required argument: 'text'"):
                tasks.write.enqueue()
            with self.assertRaisesRegex(TypeError, "Unsupported type"):
                tasks.write.enqueue(object())
            with self.assertRaisesRegex(InvalidTask, "is not a task"):
                task(plain).enqueue()

    def test_bad_options_are_refused_where_they_are_written(self):
        with self.assertRaisesRegex(tutela.ConfigurationError, "timeout"):
            task(timeout=-1)(plain)
        with self.assertRaisesRegex(tutela.ConfigurationError, "retry_if"):
            task(retry_if=lambda error: True)(plain)
        for options, cause in [
            ({"storge": "tasks.db"}, "did you mean 'storage'"),
            ({"queues": {"defalt": {}}}, "did you mean 'default'"),
            ({"queues": {"default": {"concurrency": 0}}}, "concurrency"),
            ({"queues": ["default"]}, "a dict"),
        ]:
            with backend_with(**options), self.assertRaisesRegex(tutela.ConfigurationError, cause):
                tasks.echo.enqueue()

    @override_settings(TASKS={"default": {"BACKEND": "shop.tests.Immediate"}})
    def test_another_backend_can_take_tutela_s_options(self):
        assert task(timeout=5)(plain).enqueue().status == "SUCCESSFUL"

    def test_the_command_names_a_mistake(self):
        for arguments, cause in [(["--queue", "seral"], "'serial'|in memory"), (["--backend", "other"], "TASKS")]:
            with self.assertRaisesRegex(CommandError, cause):
                call_command("tutela_work", *arguments)

    @override_settings(USE_TZ=False, TIME_ZONE="Asia/Tokyo")
    def test_times_are_naive_in_a_project_without_zones(self):
        later = timezone.now() + timedelta(hours=1)
        result = tasks.echo.get_result(tasks.echo.using(run_after=later).enqueue().id)
        assert result.task.run_after == later
        assert abs(timezone.now() - result.enqueued_at) < timedelta(minutes=5)


class Worked(TransactionTestCase):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.enterClassContext(worker())

    def test_a_task_exists_only_if_its_transaction_commits(self):
        with contextlib.suppress(KeyError), transaction.atomic():
            dropped = tasks.write.enqueue("dropped")
            raise KeyError
        with transaction.atomic():
            note = Note.objects.create(text="draft")
            kept = tasks.read.enqueue(note.pk)
            Note.objects.update(text="final")
        assert (finished(kept).return_value, kept.attempts) == ("final", 1)
        assert kept.enqueued_at <= kept.started_at == kept.last_attempted_at <= kept.finished_at
        assert not exists(dropped)
        assert Note.objects.count() == 1

    def test_an_async_task_is_enqueued_and_read_from_an_event_loop(self):
        result = async_to_sync(tasks.read_async.aenqueue)(Note.objects.create(text="tea").pk)
        assert async_to_sync(tasks.read_async.aget_result)(finished(result).id).return_value == "tea"

    def test_a_deferred_task_waits_for_its_time(self):
        due = timezone.now() + timedelta(seconds=0.5)
        assert finished(tasks.echo.using(run_after=due).enqueue()).started_at >= due - timedelta(milliseconds=1)

    def test_higher_priorities_go_first(self):
        with transaction.atomic():
            blocker = tasks.wait_for_file.using(queue_name="serial", priority=100).enqueue("priorities")
            results = [tasks.write.using(queue_name="serial", priority=each).enqueue(str(each)) for each in (0, 9, -9)]
        Path("priorities").touch()
        assert [finished(each).status for each in (blocker, *results)] == ["SUCCESSFUL"] * 4
        assert list(Note.objects.order_by("pk").values_list("text", flat=True)) == ["9", "0", "-9"]

    def test_a_failure_has_the_task_s_own_exception_and_follows_retry_if(self):
        result = finished(tasks.fail.enqueue())
        [error] = result.errors
        assert (result.status, error.exception_class) == ("FAILED", tasks.OutOfStock)
        assert 'raise OutOfStock("no tea")' in error.traceback

    def test_each_attempt_has_its_context_and_its_signals(self):
        result = finished(tasks.third_time.enqueue())
        assert (result.return_value, result.attempts) == ([result.id, 2], 3)
        assert [each.exception_class for each in result.errors] == [ValueError] * 2
        assert result.last_attempted_at > result.started_at
        heard = [line.split()[1] for line in Path("signals").read_text().splitlines() if line.startswith(result.id)]
        heard.remove("READY")  # A worker may start before the enqueueing process has sent this.
        assert heard == ["RUNNING", "FAILED", "RUNNING", "FAILED", "RUNNING", "SUCCESSFUL"]

    def test_a_snooze_uses_no_retry(self):
        assert finished(tasks.snooze.enqueue()).return_value == "awake"

    def test_a_hung_task_is_killed_with_its_child(self):
        result = finished(tasks.hang.enqueue())
        assert [each.exception_class for each in result.errors] == [tutela.ActionTimeoutError]
        assert not is_running(int(Path("child").read_text()))

    def test_a_result_that_cannot_be_stored_is_not_retried(self):
        assert [each.exception_class for each in finished(tasks.unstorable.enqueue()).errors] == [TypeError]

    def test_a_task_enqueues_another(self):
        assert finished(tasks.read.get_result(finished(tasks.fan_out.enqueue()).return_value)).return_value == "inner"

    def test_a_stored_name_that_is_no_task_fails_alone_and_is_never_called(self):
        with mock.patch("tutela.django.tasks.stored_name", return_value="os:mkdir"):
            result = tasks.once.enqueue("made")
        with opened() as shop, self.assertRaisesRegex(tutela.ActionError, "'os:mkdir' is not a task"):
            shop.find_task(result.id).result(PATIENCE)
        assert not Path("made").exists()
        assert finished(tasks.once.enqueue("next")).return_value == "next"

    def test_tutela_s_handle_cancels_and_retries(self):
        result = tasks.echo.using(run_after=timezone.now() + timedelta(days=1)).enqueue()
        with opened() as shop:
            assert shop.find_task(result.id).cancel()
            assert [each.exception_class for each in finished(result).errors] == [tutela.TaskCancelledError]
            assert shop.find_task(result.id).retry()
        assert finished(result).status == "SUCCESSFUL"

    def test_threads_enqueue_while_tasks_write(self):
        def enqueue(number):
            with contextlib.closing(connection), transaction.atomic():
                Note.objects.count()
                return tasks.write.enqueue(str(number))

        with ThreadPoolExecutor(4) as threads:
            results = list(threads.map(enqueue, range(40)))
        assert [finished(each).attempts for each in results] == [1] * 40
        assert sorted(map(int, Note.objects.values_list("text", flat=True))) == list(range(40))

    def test_no_task_inherits_a_stale_connection(self):
        seen = [finished(tasks.connect.enqueue()).return_value for _ in range(3)]
        assert len({pid for pid, _ in seen}) < 3
        assert not any(was_open for _, was_open in seen)


class Stopped(TransactionTestCase):
    def test_a_kill_loses_no_task_and_sigterm_drains(self):
        first, second = (tasks.wait_for_file.using(queue_name="serial").enqueue(name) for name in "ab")
        other = tasks.echo.enqueue()
        with worker("--queue", "serial"):
            until(Path("a.began").exists, PATIENCE)
        Path("a").touch()
        with worker("--queue", "serial") as process:
            until(Path("b.began").exists, PATIENCE)
            process.terminate()
            Path("b").touch()
            assert process.wait(PATIENCE) == 128 + signal.SIGTERM
        for each in (second, other):
            each.refresh()
        assert (second.return_value, second.attempts, other.status) == ("b", 1, "READY")
        with worker():
            assert finished(first).return_value == "a"
        assert first.attempts == 2

    def test_the_check_warns_of_sqlite_s_deferred_transactions(self):
        call_command("check", fail_level="WARNING")
        if connection.vendor == "sqlite":
            options = settings.DATABASES["default"]["OPTIONS"]
            self.addCleanup(options.update, dict(options))
            options.clear()
            with self.assertRaisesRegex(SystemCheckError, "tutela.W001"):
                call_command("check", fail_level="WARNING")
