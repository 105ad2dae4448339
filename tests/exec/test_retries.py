import os
from contextlib import closing

import pytest

import tutela
from tests.exec.journal import first_note, hang, note, noted
from tests.waiting import Heard, is_running
from tutela import (
    ActionError,
    ActionTimeoutError,
    ConfigurationError,
    Context,
    Instance,
    InvalidOutputError,
    TaskCancelledError,
    WorkerCrashedError,
    action,
)
from tutela.core.clock import SystemClock
from tutela.core.errors import Snooze


def failing(ctx: Context):
    raise ValueError(f"attempt {ctx.attempt}")


@pytest.mark.parametrize(("retries", "attempts"), [(None, 2), (0, 1), (3, 4)])
def test_the_last_error_is_raised_with_the_count(shop, timeout, retries, attempts):
    with pytest.raises(ActionError, match=f"attempt {attempts}") as caught:
        shop.run(failing, timeout=timeout, retries=retries)
    assert caught.value.details["attempts"] == attempts


def test_the_idempotency_key_lasts_for_one_call(shop, timeout, tmp_path):
    def flaky(ctx: Context):
        note(tmp_path / "keys", ctx.idempotency_key)
        assert ctx.attempt == 2

    shop.run(flaky, timeout=timeout)
    shop.run(flaky, timeout=timeout)
    first, again, second, _ = noted(tmp_path / "keys")
    assert first == again != second


class InstantClock(SystemClock):
    """A clock on which every wait ends at once."""

    def call_later(self, delay, callback):
        return super().call_later(0, callback)


@pytest.mark.parametrize(
    ("options", "waits"),
    [({}, [0.25]), ({"retries": 3, "backoff": 0.5}, [0.5, 1, 2]), ({"retries": 3, "backoff": 10}, [10, 20, 30])],
)
def test_waits_double_up_to_a_cap(options, waits):
    with closing(InstantClock("waits")) as clock, Instance("waits", clock=clock) as instance:
        retrying = Heard(instance, "tutela.action.retrying")
        with pytest.raises(ActionError):
            instance.run(failing, timeout=0, **options)
        assert [retrying.next().data["wait"] for _ in waits] == waits


def test_a_wait_holds_no_worker_and_can_be_cancelled():
    with Instance("one-worker", max_workers=1) as instance:
        retrying = Heard(instance, "tutela.action.retrying")
        task = instance.submit(failing, backoff=30)
        retrying.next()
        assert instance.run(lambda: 1) == 1
        assert task.cancel()
        with pytest.raises(TaskCancelledError) as caught:
            task.result()
        assert caught.value.details["attempts"] == 1


def test_a_wait_that_would_pass_the_deadline_is_not_begun(shop):
    with pytest.raises(ActionError, match="attempt 1"):
        shop.run(failing, timeout=0, backoff=30, deadline=20)


def test_an_action_can_rule_out_a_retry(shop, timeout):
    def refuse():
        raise ActionError("no", retry=False)

    with pytest.raises(ActionError) as caught:
        shop.run(refuse, timeout=timeout, retry_if=lambda _: True)
    assert caught.value.details["attempts"] == 1


def test_retry_if(shop, timeout, caplog):
    def only_the_first(error):
        return type(error) is ActionError and error.__cause__.args == ("attempt 1",)

    with pytest.raises(ActionError, match="attempt 2"):
        shop.run(failing, timeout=timeout, retries=5, retry_if=only_the_first)
    with pytest.raises(ActionError, match="attempt 1"):
        shop.run(failing, timeout=timeout, retry_if=lambda _: 1 / 0)
    assert "retry_if raised" in caplog.text


@action
def charge(log, how: str) -> int:
    note(log, os.getpid())
    if how == "hang":
        hang()
    if how == "crash":
        os._exit(7)
    return "not a number" if how == "mangle" else 1 // 0


@charge.on_error
def void(params, error, ctx: Context):
    assert 0 < ctx.remaining() <= 5
    if params["how"] in ("hang", "crash"):
        assert not is_running(int(noted(params["log"])[-1]))
    note(params["log"], error.type)


@pytest.mark.parametrize(
    ("how", "limit", "kind", "attempts"),
    [
        ("raise", 0, ActionError, 2),
        ("raise", 30, ActionError, 2),
        ("crash", 30, WorkerCrashedError, 2),
        ("mangle", 30, InvalidOutputError, 1),
    ],
)
def test_on_error_follows_each_failed_attempt(shop, tmp_path, how, limit, kind, attempts):
    with pytest.raises(kind) as caught:
        shop.run(charge, {"log": tmp_path / "log", "how": how}, timeout=limit)
    assert noted(tmp_path / "log")[1::2] == [kind.__name__] * attempts
    assert (caught.value.details["compensated"], caught.value.details["attempts"]) == (True, attempts)


def test_on_error_follows_a_timeout_on_its_own_budget(shop, tmp_path):
    stuck = action(timeout=0.05)(hang)
    stuck.on_error(timeout=20)(lambda params, error: note(tmp_path / "log", error.type))
    with pytest.raises(ActionTimeoutError) as caught:
        shop.run(stuck)
    assert noted(tmp_path / "log") == ["ActionTimeoutError"] * 2 and caught.value.details["compensated"] is True


def test_on_error_follows_a_cancel(shop, tmp_path):
    task = shop.submit(charge, {"log": tmp_path / "log", "how": "hang"})
    first_note(tmp_path / "log")
    assert task.cancel()
    assert noted(tmp_path / "log")[1:] == ["TaskCancelledError"]


def test_on_error_is_skipped_when_nothing_started_or_on_request(shop, tmp_path):
    params = {"log": tmp_path / "log", "how": "raise"}
    for changes, options in [({"how": 1}, {}), ({}, {"deadline": 0}), ({}, {"compensate": False, "retries": 0})]:
        with pytest.raises(tutela.TutelaError) as caught:
            shop.run(charge, params | changes, **options)
        assert "compensated" not in caught.value.details
    assert len(noted(tmp_path / "log")) == 1


@pytest.mark.parametrize(
    ("handler", "reason"), [(lambda p, e: 1 / 0, "ActionError"), (lambda p, e: hang(), "ActionTimeoutError")]
)
def test_a_failed_compensation_ends_the_retries(shop, handler, reason):
    fragile = action(failing)
    fragile.on_error(timeout=0.05 if reason == "ActionTimeoutError" else 20)(handler)
    with pytest.raises(ActionError, match="attempt 1") as caught:
        shop.run(fragile, retries=3)
    assert caught.value.details["compensated"] is False
    assert caught.value.details["compensation_error"]["type"] == reason


def test_handlers_are_checked_where_they_are_written():
    for register in (action(failing).on_error, action(failing).undo):
        with pytest.raises(ConfigurationError, match="two values"):
            register(lambda params: None)
        with pytest.raises(ConfigurationError, match="timeout"):
            register(timeout=-1)


def test_undo_is_not_for_a_failed_call(shop):
    undone, fragile = [], action(failing)
    fragile.undo(timeout=0)(lambda params, result: undone.append(result))
    with pytest.raises(ActionError):
        shop.run(fragile, timeout=0)
    assert undone == []


def test_a_failure_event_says_where_the_action_raised_its_own_error(shop, timeout):
    def decline():
        raise tutela.ActionError("declined", retry=False)

    failed = Heard(shop, "tutela.action.failed")
    with pytest.raises(tutela.ActionError):
        shop.run(decline, timeout=timeout)
    assert 'raise tutela.ActionError("declined", retry=False)' in failed.next().data["traceback"]


def rate_limited(ctx: Context):
    if ctx.attempt == 1:
        raise ActionError("slow down", retry_after=0.02)
    return ctx.attempt


def calls_rate_limited(ctx: Context):
    return ctx.attempt if ctx.attempt > 1 else tutela.run(rate_limited, retries=0)


@pytest.mark.parametrize("target", [rate_limited, calls_rate_limited])
def test_retry_after_takes_the_place_of_the_backoff(shop, timeout, target):
    heard = Heard(shop, "tutela.action.retrying")
    assert shop.run(target, timeout=timeout, backoff=3600) == 2
    assert heard.next().data["wait"] == 0.02


def test_a_retry_after_beyond_the_deadline_fails_at_once(shop):
    def busy():
        raise ActionError("come back tomorrow", retry_after=86400)

    with pytest.raises(ActionError) as caught:
        shop.run(busy, timeout=0, deadline=60)
    assert (caught.value.retry_after, caught.value.details["attempts"]) == (86400, 1)


@pytest.mark.parametrize("bad", [-1, float("nan"), "30", True])
def test_a_bad_retry_after_is_refused(bad):
    with pytest.raises(ConfigurationError, match="retry_after must be"):
        ActionError("no", retry_after=bad)


def declined():
    raise ActionError("declined", {"retry": False})


def test_retry_false_in_the_details_stops_retries(shop, timeout):
    with pytest.raises(ActionError) as caught:
        shop.run(declined, timeout=timeout, retries=3)
    assert caught.value.details["attempts"] == 1


def test_what_on_error_returns_is_in_the_details(shop, timeout):
    charge = action(failing, name="charge")
    charge.on_error(timeout=timeout)(lambda params, error: {"refund": 7})
    with pytest.raises(ActionError) as caught:
        shop.run(charge, timeout=timeout)
    assert caught.value.details["compensation_result"] == {"refund": 7}


def not_yet(ctx: Context):
    if ctx.attempt < 3:
        raise Snooze(0)
    return ctx.attempt


def test_a_snooze_uses_no_attempt(shop, timeout):
    assert shop.run(not_yet, timeout=timeout, retries=0) == 3
