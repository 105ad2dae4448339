"""Real libraries, in actions with default options."""

import http.server
import json
import threading

import httpx
import pytest
import sqlalchemy
import tenacity
from sqlalchemy.ext.asyncio import create_async_engine

from tests.worker_support.marks import output_of

client = httpx.AsyncClient(trust_env=False)
engines = {}


@pytest.fixture
def server():
    """A server on loopback that answers with the client's port, and fails the first request for each path."""
    paths = []

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.send_response(200 if self.path in paths else 503)
            paths.append(self.path)
            self.send_header("Port", str(self.client_address[1]))
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as started:
        threading.Thread(target=started.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{started.server_port}", paths
        started.shutdown()


@tenacity.retry(stop=tenacity.stop_after_attempt(2))
async def fetch(url: str):
    return (await client.get(url)).raise_for_status().headers["Port"]


@tenacity.retry(stop=tenacity.stop_after_attempt(2))
def fetch_blocking(url: str):
    return httpx.get(url, trust_env=False).raise_for_status().status_code


def fetch_later(url: str):
    return fetch(url)


@pytest.mark.parametrize("target, options", [(fetch, {}), (fetch_later, {}), (fetch, {"timeout": 0})])
def test_a_shared_httpx_client_keeps_its_connection_under_tenacity(single, server, target, options):
    address, paths = server
    assert len({single.run(target, {"url": f"{address}/{name}"}, **options) for name in "ab"}) == 1
    assert paths == ["/a", "/a", "/b", "/b"]


def test_tenacity_on_a_plain_action(single, server):
    assert single.run(fetch_blocking, {"url": server[0]}) == 200


def add_row(path: str):
    with engines.setdefault(path, sqlalchemy.create_engine(f"sqlite:///{path}")).begin() as connection:
        return _add(connection)


async def add_row_async(path: str):
    async with engines.setdefault(path, create_async_engine(f"sqlite+aiosqlite:///{path}")).begin() as connection:
        return await connection.run_sync(_add)


def _add(connection):
    connection.exec_driver_sql("CREATE TEMPORARY TABLE IF NOT EXISTS calls (one)")
    connection.exec_driver_sql("INSERT INTO calls VALUES (1)")
    return connection.exec_driver_sql("SELECT count(*) AS calls FROM calls").one()


@pytest.mark.parametrize("target", [add_row, add_row_async, lambda path: add_row_async(path)])
def test_a_sqlalchemy_pool_keeps_its_connection(single, tmp_path, target):
    assert [single.run(target, {"path": str(tmp_path / "shop.db")}).calls for _ in range(3)] == [1, 2, 3]


@pytest.mark.system
@pytest.mark.parametrize(
    "configure",
    [
        "os.environ['DJANGO_SETTINGS_MODULE'] = 'site_settings'",
        "settings.configure(INSTALLED_APPS=['stock'], DATABASES=site_settings.DATABASES)",
    ],
)
def test_djangos_orm_uses_the_hosts_database(python, tmp_path, configure):
    (tmp_path / "site_settings.py").write_text(
        "INSTALLED_APPS = ['stock']\n"
        "DATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3', 'NAME': 'real.db'}}"
    )
    (tmp_path / "stock").mkdir()
    (tmp_path / "stock/models.py").write_text(
        "from django.db import models\n"
        "class Item(models.Model):\n    name = models.TextField()\n"
        "def add(name):\n    return Item.objects.create(name=name)\n"
        "async def count():\n    return await Item.objects.acount()\n"
    )
    script = f"""
        import os, django, site_settings, tutela
        from django.conf import settings
        from django.db import connection

        tutela.run(lambda: None)  # This worker starts before Django is set up.
        {configure}
        django.setup()
        from stock.models import Item, add, count

        class Clerk(tutela.Actor):
            def on_receive(self, name):
                return add(name).pk

        for database in ("real.db", "test.db"):
            connection.close()
            settings.DATABASES["default"]["NAME"] = database
            with connection.schema_editor() as editor:
                editor.create_model(Item)
            print(tutela.run(add, {{"name": "tea"}}) == Item.objects.get(), tutela.run(count))
        with tutela.Instance("site") as site:
            print(site.spawn(tutela.Child(Clerk, process=True)).ask("jam"))
        """
    assert output_of(python(script=script)) == "True 1\nTrue 1\n2\n"


@pytest.mark.system
@pytest.mark.parametrize("setting", ["patch = subprocess", "patch = subprocess, fork, _exit\nsigterm = true"])
def test_coverage_counts_what_runs_in_workers_and_actors(python, tmp_path, setting):
    (tmp_path / ".coveragerc").write_text(f"[run]\nparallel = true\ninclude = sums.py\n{setting}\n")
    (tmp_path / "sitecustomize.py").write_text("import coverage; coverage.process_startup()")
    (tmp_path / "sums.py").write_text(
        "import tutela\n"
        "def one():\n    return 1\n"
        "def two():\n    return 2\n"
        "async def three():\n    return 3\n"
        "class Four(tutela.Actor):\n    def on_receive(self, _):\n        return 4\n"
        "def never():\n    return 5\n"
    )
    script = """
        import os, sums, tutela
        os.environ["PYTHONPATH"] += os.pathsep + os.getcwd()
        with tutela.Instance("sums") as shop:
            four = shop.spawn(tutela.Child(sums.Four, process=True))
            print(shop.run(sums.one), shop.run(sums.two), shop.run(sums.three), four.ask(0))
        """
    assert output_of(python("-m", "coverage", "run", script=script)) == "1 2 3 4\n"
    for command in ("combine", "json"):
        output_of(python("-m", "coverage", command, "-q"))
    assert json.loads((tmp_path / "coverage.json").read_text())["files"]["sums.py"]["missing_lines"] == [12]
