import dataclasses
import datetime
import io
import json
import logging
import threading
import traceback

import pytest
import structlog
from loguru import logger as loguru_logger

from tests.worker_support.marks import output_of

log = logging.getLogger("records")


@dataclasses.dataclass
class Order:
    number: int


class Declined(Exception):
    pass


def fail():
    try:
        {}["card"]
    except KeyError as error:
        raise Declined("no funds") from error


def fail_together():
    try:
        fail()
    except Declined as error:
        raise Several("several", [error])  # noqa: B904


class Several(ExceptionGroup):
    pass


def test_messages_arguments_and_extras_arrive_as_objects(single, caplog):
    def work():
        log.warning({"order": Order(7), "lock": threading.Lock()})
        log.warning("%s on %s", Order(7), datetime.date(2020, 1, 2), extra={"order": Order(8), "ids": (1, b"2")})
        log.warning("%r", lock := threading.Lock())
        return repr(lock)

    lock = single.run(work)
    structured, formatted, unsendable = caplog.records
    assert structured.msg["order"] == Order(7) and "lock" in structured.msg["lock"]
    assert (formatted.msg, formatted.args) == ("%s on %s", (Order(7), datetime.date(2020, 1, 2)))
    assert (formatted.order, formatted.ids) == (Order(8), (1, b"2"))
    assert unsendable.getMessage() == lock


@pytest.mark.parametrize("failing", [fail, fail_together])
def test_an_exception_arrives_with_its_class_frames_and_causes(single, caplog, failing):
    def work():
        try:
            failing()
        except Exception:
            log.exception("failed")

    def lines(record):
        text = "".join(traceback.format_exception(*record.exc_info))
        return [line for line in text.splitlines() if line.strip(" |^~")]

    single.run(work, timeout=0)
    single.run(work)
    inline, sent = caplog.records
    assert sent.exc_info[0] is inline.exc_info[0]
    assert lines(sent) == lines(inline)


def test_structlog_renders_in_the_host(single, monkeypatch):
    handler = logging.StreamHandler(out := io.StringIO())
    renderers = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *renderers]
        )
    )
    monkeypatch.setattr(log, "handlers", [handler])

    def pay(order):
        structlog.contextvars.bind_contextvars(**{f"order_{order}": order})
        processors = [structlog.contextvars.merge_contextvars, structlog.stdlib.ProcessorFormatter.wrap_for_formatter]
        try:
            fail()
        except Declined:
            structlog.wrap_logger(log, processors, structlog.stdlib.BoundLogger).exception("declined")

    single.run(pay, {"order": 1})
    single.run(pay, {"order": 2})
    lines = [json.loads(line) for line in out.getvalue().splitlines()]
    assert all(line.pop("exception").endswith("Declined: no funds") for line in lines)
    assert lines == [{"event": "declined", "order_1": 1}, {"event": "declined", "order_2": 2}]


def test_loguru_reaches_the_hosts_sinks(single):
    bound = loguru_logger.bind(shop="north")

    def pay():
        bound.debug("quiet")
        try:
            fail()
        except Declined:
            bound.exception("declined {order} {{}}", order=Order(7))
        loguru_logger.remove()

    heard = []
    sink = loguru_logger.add(heard.append, level="INFO")
    try:
        single.run(pay)
        single.run(pay)
    finally:
        loguru_logger.remove(sink)
    assert len(heard) == 2 and "in fail" in heard[0]
    record = heard[0].record
    assert (record["message"], record["function"], record["level"].name) == (
        "declined Order(number=7) {}",
        "pay",
        "ERROR",
    )
    assert (record["extra"], record["exception"].type) == ({"shop": "north", "order": Order(7)}, Declined)


def test_loguru_sinks_that_a_module_adds_write_each_record_once(python, tmp_path):
    (tmp_path / "jobs.py").write_text(
        "import sys\nfrom loguru import logger\n"
        "logger.remove(0)\nlogger.add(sys.stdout, format='{name} {message}')\n"
        "def act():\n    logger.info('one')\n"
    )
    assert output_of(python(script="import jobs, tutela; tutela.run(jobs.act)")) == "jobs one\n"
