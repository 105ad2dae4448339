import contextlib
import json
import runpy
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from tutela import ActionError

EXAMPLE = Path(__file__).parents[2] / "examples" / "etl"
HEADER = "id,day,product,amount\n"


def loaded(warehouse):
    with contextlib.closing(sqlite3.connect(warehouse / "orders.db")) as database:
        return database.execute("SELECT * FROM orders").fetchall()


@pytest.fixture
def load(instance, tmp_path):
    etl = runpy.run_path(str(EXAMPLE / "app.py"))["etl"]

    def load_bytes(data):
        (tmp_path / "in.csv").write_bytes(data)
        return instance.run(etl, {"source": tmp_path / "in.csv", "warehouse": tmp_path}, timeout=0)

    return load_bytes


def test_the_sample_is_loaded_and_its_bad_rows_are_quarantined(tmp_path):
    command = [sys.executable, EXAMPLE / "app.py", EXAMPLE / "orders.csv", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.stderr, done.stdout.splitlines()[0]) == ("", "Loaded 3 orders worth 1438.90.")
    assert [row[2:] for row in loaded(tmp_path)] == [("Café table", 14990), ("Chair, oak", 8900), ("Rug", 120000)]
    rejected = map(json.loads, (tmp_path / "orders.rejected.jsonl").read_text().splitlines())
    assert [(row["line"], row["problem"].partition(":")[0]) for row in rejected] == [(4, "day"), (5, "amount")]


def test_a_clean_file_skips_the_quarantine_however_it_was_saved(load, tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        result = load("ID;Day;Product;Amount\r\n\r\n7; 2030-01-05 ;Café;1.10\r\n;;;\r\n".encode(encoding))
        assert ("quarantine" in result, loaded(tmp_path)) == (False, [(7, "2030-01-05", "Café", 110)])


def test_a_doubtful_row_is_never_guessed_at(load):
    rows = ["1,2030-01-05,A,1", "1,2030-01-05,B,2", "2,01/02/2030,A,1", "3,2030-01-05,A,1,50", "4,86400,A,1"]
    result = load((HEADER + "\n".join([*rows, "5,2030-01-05,A,1.200"])).encode())
    assert (result["load"], [row["line"] for row in result["validate"]["rejected"]]) == (1, [3, 4, 5, 6, 7])


@pytest.mark.parametrize(("data", "words"), [(b"", "first row"), (HEADER.encode() + b"caf\xe9", "not UTF-8")])
def test_a_file_that_cannot_be_read_loads_nothing(load, tmp_path, data, words):
    with pytest.raises(ActionError, match=words):
        load(data)
    assert not (tmp_path / "orders.db").exists()
