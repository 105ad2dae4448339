"""The program may read its own SQLite file, and keep its own tables in it."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys

import psutil
import pytest

from tests.storage.counting import add
from tutela import Instance, StorageError
from tutela.storage.backends.urls import connect

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the locks that this relies on")


def run_elsewhere(path, statement):
    program = "import sqlite3, sys; c = sqlite3.connect(sys.argv[1], 0); print(*c.execute(sys.argv[2])); c.close()"
    return subprocess.run([sys.executable, "-Sc", program, path, statement], capture_output=True, text=True)


@linux_only
@pytest.mark.parametrize("name", ["a.db", "link.db"])
def test_turns_after_a_copy_are_seen_by_other_processes(tmp_path, name):
    (folder := tmp_path / "data").mkdir()
    (folder / "link.db").symlink_to(path := folder / "a.db")
    with Instance("shop", storage=folder / name) as shop:
        add(shop)
        Instance("other", storage=path).close()
        shutil.copytree(folder, tmp_path / "copy")
        for note in ("first", "second"):
            add(shop, note=note)
            assert note in run_elsewhere(path, "SELECT state FROM tutela_agents").stdout
    assert sorted(each.name for each in folder.iterdir()) == ["a.db", "link.db"]
    assert not [each for each in psutil.Process().open_files() if each.path.startswith(str(folder))]


@linux_only
def test_close_keeps_no_descriptor_while_another_process_uses_the_store(tmp_path):
    program = (
        "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('PRAGMA user_version'); print(); input()"
    )
    with Instance("shop", storage=(path := tmp_path / "a.db")) as shop:
        add(shop)
        other = subprocess.Popen([sys.executable, "-uSc", program, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        other.stdout.readline()
    kept = [each for each in psutil.Process().open_files() if each.path.startswith(str(tmp_path))]
    was_in_use = (tmp_path / "a.db-shm").exists()
    other.communicate(b"\n")
    assert was_in_use and not kept


@linux_only
def test_a_copy_during_a_transaction_lets_no_other_process_write(tmp_path):
    program = (
        "import sys; from tutela.storage.backends import sqlite; sqlite.BUSY_TIMEOUT = 0.05\n"
        "c = sqlite.SqliteConnection(sys.argv[1]); c.prepare_for_writing()\n"
        "with c.transaction(): c.execute('CREATE TABLE theirs (n)')"
    )
    with contextlib.closing(connect(path := tmp_path / "a.db")) as connection:
        connection.prepare_for_writing()
        with connection.transaction():
            connection.execute("CREATE TABLE mine (n)")
            (tmp_path / "a.db-shm").read_bytes()
            assert b"is locked" in subprocess.run([sys.executable, "-c", program, path], capture_output=True).stderr


def test_a_shared_file_holds_both_sets_of_tables(tmp_path):
    url = f"sqlite:///{(path := tmp_path / 'app.db')}"
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as app:
        app.executescript("CREATE TABLE orders (id); INSERT INTO orders VALUES (1)")
        for refused in (url, f"{url}?shared=false"):
            with pytest.raises(StorageError, match="not Tutela's"):
                Instance("shop", storage=refused)
        for expected in (1, 2):
            with Instance("shop", storage=f"{url}?shared=true") as shop:
                assert add(shop) == expected
                app.execute("INSERT INTO orders VALUES (2)")
        app.execute("BEGIN IMMEDIATE")  # Closing the instance must have left the application's locks alone.
        assert "locked" in run_elsewhere(path, "DELETE FROM orders").stderr
        run_elsewhere(path, "SELECT * FROM orders")
        assert (tmp_path / "app.db-wal").exists()
        assert app.execute("SELECT id FROM orders").fetchall() == [(1,), (2,), (2,)]
