"""Loads a CSV file of orders into SQLite. Rows that are not valid go to a quarantine file, each with its reason.

python examples/etl/app.py examples/etl/orders.csv warehouse
"""

import argparse
import codecs
import contextlib
import csv
import io
import json
import re
import sqlite3
import sys
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field, FilePath, ValidationError

import tutela
from tutela import ActionError, Result, Workflow, action


class Job(BaseModel):
    source: FilePath
    warehouse: Path


def plain_amount(amount: object) -> object:
    """Refuses 1.200 and 1,200, which mean different things in different countries."""
    if not re.fullmatch(r"\d{1,13}(\.\d{1,2})?", str(amount)):
        raise ValueError("write it like 1200.50")
    return amount


class Order(BaseModel):
    id: int = Field(ge=0, lt=2**63)
    day: Annotated[date, BeforeValidator(lambda day: date.fromisoformat(str(day)))]  # a bare number is no timestamp
    product: str = Field(min_length=1)
    amount: Annotated[Decimal, BeforeValidator(plain_amount)]


class Row(BaseModel):
    line: int
    cells: list[str]
    problem: str = ""


class Table(BaseModel):
    header: list[str]
    rows: list[Row]


class Sorted(BaseModel):
    orders: list[Order] = []
    rejected: list[Row] = []


@action(retries=0)
def extract(source: Path) -> Table:
    data = source.read_bytes()
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ActionError(f"{source.name} is not UTF-8 at byte {error.start}; save it as UTF-8") from None
    delimiter = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = [Row(line=reader.line_num, cells=[cell.strip() for cell in cells]) for cells in reader]
    rows = [row for row in rows if any(row.cells)]
    header = [name.lower() for name in rows[0].cells] if rows else []
    if any(header.count(name) != 1 for name in Order.model_fields):
        raise ActionError(f"the first row of {source.name} must name each of {', '.join(Order.model_fields)} once")
    return Table(header=header, rows=rows[1:])


def validate(extract: Table) -> Result[Sorted]:
    orders: dict[Any, Any] = {}
    rejected = []
    for row in extract.rows:
        try:
            if len(row.cells) != len(extract.header):
                raise ValueError(f"it has {len(row.cells)} cells, and the header has {len(extract.header)}")
            order = Order.model_validate(dict(zip(extract.header, row.cells, strict=True)))
            if orders.setdefault(order.id, order) != order:
                raise ValueError(f"an earlier row has id {order.id} and other values")
        except ValidationError as error:
            row.problem = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        except ValueError as error:
            row.problem = str(error)
        if row.problem:
            rejected.append(row)
    return Result(Sorted(orders=list(orders.values()), rejected=rejected), outcome="invalid" if rejected else "ok")


def quarantine(validate: Sorted, source: Path, warehouse: Path) -> Path:
    warehouse.mkdir(parents=True, exist_ok=True)
    path = warehouse / f"{source.stem}.rejected.jsonl"
    path.write_text("".join(json.dumps(row.model_dump()) + "\n" for row in validate.rejected))
    return path


def load(validate: Sorted, warehouse: Path) -> int:
    """Loading an order again replaces it, so a retry does no harm."""
    warehouse.mkdir(parents=True, exist_ok=True)
    rows = [(order.id, order.day.isoformat(), order.product, int(order.amount * 100)) for order in validate.orders]
    with contextlib.closing(sqlite3.connect(warehouse / "orders.db")) as database, database:
        database.execute("CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, day, product, cents)")
        database.executemany("INSERT OR REPLACE INTO orders VALUES (?, ?, ?, ?)", rows)
    return len(rows)


etl = Workflow(
    "etl",
    schema=Job,
    initial="extract",
    nodes={"extract": extract, "validate": validate, "quarantine": quarantine, "load": load},
    transitions={
        ("extract", "ok"): "validate",
        ("validate", "ok"): "load",
        ("validate", "invalid"): "quarantine",
        ("quarantine", "ok"): "load",
        ("load", "ok"): "done",
        ("*", "error"): "failed",
    },
)


def main() -> None:
    parser = argparse.ArgumentParser(description="Load a CSV file of orders into SQLite.")
    parser.add_argument("source", help="a CSV file with the columns id, day, product and amount")
    parser.add_argument("warehouse", help="the folder for orders.db and the quarantine file")
    try:
        result = tutela.run(etl, vars(parser.parse_args()))
    except tutela.TutelaError as error:
        sys.exit(error.message)
    rejected = result["validate"]["rejected"]
    total = sum(order["amount"] for order in result["validate"]["orders"])
    print(f"Loaded {result['load']} orders worth {total:.2f}.")
    if rejected:
        print(f"Quarantined {len(rejected)} rows in {result['quarantine']}:")
    for row in rejected[:10]:
        print(f"  line {row['line']}: {row['problem']}")


if __name__ == "__main__":
    main()
