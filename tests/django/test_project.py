"""Runs the tests of a real Django project: with `django.tasks` on Django 6, and with the backport before that."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MANAGE = Path(__file__).with_name("project") / "manage.py"
SQLITE = {
    "ENGINE": "django.db.backends.sqlite3",
    "NAME": "shop.db",
    "OPTIONS": {"transaction_mode": "IMMEDIATE"},
    "TEST": {"NAME": "test.db"},
}


@pytest.fixture
def run_tests(tmp_path):
    def run_tests(database, *labels, **options):
        environment = {
            **os.environ,
            "PYTHONPATH": str(ROOT),
            "SHOP_SETTINGS": json.dumps({"DATABASES": {"default": database}}),
            "SHOP_OPTIONS": json.dumps(options),
        }
        # The database is kept, because the sessions of a killed worker may still be closing.
        command = [sys.executable, MANAGE, "test", "--keepdb", *(f"shop.tests.{label}" for label in labels)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=110)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Ran 0 tests" not in done.stderr

    return run_tests


def test_tasks_are_stored_in_the_test_runner_s_database_in_memory(run_tests):
    run_tests({"ENGINE": SQLITE["ENGINE"], "NAME": "shop.db"}, "WithNoWorker")


@pytest.mark.system
def test_the_project_on_sqlite(run_tests):
    run_tests(SQLITE, "WithNoWorker", "Worked", "Stopped")


@pytest.mark.system
def test_the_project_on_postgresql(run_tests, postgres):
    postgres.start()
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": "shop", "USER": "postgres"}
    run_tests({**database, "HOST": str(postgres.folder), "PASSWORD": "p@ss /?&%"}, "WithNoWorker", "Worked", "Stopped")


@pytest.mark.system
def test_the_project_s_own_file_may_be_named_as_the_store(run_tests):
    run_tests(SQLITE, "WithNoWorker", storage="sqlite:///test.db?shared=true")


@pytest.mark.system
def test_another_store_gets_a_task_once_its_transaction_has_committed(run_tests, storage_url, sql):
    tests = ("test_a_task_exists_only_if_its_transaction_commits", "test_a_task_enqueues_another")
    run_tests(SQLITE, *(f"Worked.{name}" for name in tests), storage=storage_url)
    assert sql("SELECT status, count(*) FROM tutela_tasks GROUP BY status") == [("success", 3)]
