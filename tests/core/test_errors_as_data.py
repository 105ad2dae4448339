"""An error that was stored, or came from another process, is caught as the original would be."""

import pickle
import traceback

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import ActionError, Dataflow, Instance, Step, TutelaError, action
from tutela.core.errors import StorageError, UnreadableRecordError, error_from_dict


class CardDeclined(ActionError):
    def __init__(self, card):
        super().__init__(f"card {card} was declined", {"card": card})


class DescribesItself(ActionError):
    def __str__(self):
        return self.not_kept


def failing_with(error):
    @action(timeout=0, retries=0)
    def charge():
        raise error

    return charge


def after_a_restart(tmp_path, error):
    workflow = Dataflow("pay", {"charge": failing_with(error)})
    with Instance("errors", storage=tmp_path / "shop.db") as shop:
        shop.start(workflow, {}, id="r").wait(WAIT_LIMIT)
    with Instance("errors", storage=tmp_path / "shop.db", agents=[workflow]) as shop:
        return shop.find_run("r").snapshot().error


def test_a_class_of_the_users_own_comes_back(tmp_path):
    error = after_a_restart(tmp_path, CardDeclined(7))
    assert (type(error), str(error), error.details["card"]) == (CardDeclined, "card 7 was declined", 7)


@pytest.mark.parametrize(
    "raised", [KeyError("sku"), OSError(2, "gone"), UnicodeDecodeError("ascii", b"\xff", 0, 1, "odd"), ValueError()]
)
def test_the_cause_has_its_kind_its_message_and_its_traceback(tmp_path, raised):
    error = after_a_restart(tmp_path, raised)
    assert isinstance(error.__cause__, type(raised))
    assert str(error.__cause__) == str(raised)
    assert "in charge" in "".join(traceback.format_exception(error))


def test_a_class_that_is_unknown_ambiguous_or_needs_more_gets_a_substitute():
    twins = [type("Twin", (ActionError,), {"__module__": module}) for module in "ab"]
    for name in ("NeverDefined", "Twin", "DescribesItself"):
        error = error_from_dict({"type": name, "message": "no"})
        assert (error.type, str(error)) == (name, "no")
        assert not isinstance(error, (*twins, DescribesItself))


def test_an_error_step_may_ask_for_an_error_or_for_its_data(instance):
    @action(timeout=0)
    def typed(error: TutelaError):
        return isinstance(error, CardDeclined)

    @action(timeout=0)
    def untyped(error):
        return error["type"]

    handlers = {each.name: Step(each, after=["charge"], on="error") for each in (typed, untyped)}
    workflow = Dataflow("pay", {"charge": failing_with(CardDeclined(7)), **handlers})
    assert instance.run(workflow, {}) == {"typed": True, "untyped": "CardDeclined"}


def test_an_unreadable_record_is_written_as_a_storage_error_and_read_back_as_itself():
    details = {"agent": "orders", "id": "o1"}
    error = UnreadableRecordError("damaged", details)
    assert error.to_dict() == {"type": "StorageError", "message": "damaged", "details": details}
    assert type(error_from_dict(error.to_dict())) is UnreadableRecordError
    assert type(pickle.loads(pickle.dumps(error))) is UnreadableRecordError


@pytest.mark.parametrize("details", [None, {"agent": "orders"}, {"id": "o1"}])
def test_a_storage_error_that_names_no_record_is_read_back_as_a_storage_error(details):
    assert type(error_from_dict(StorageError("down", details).to_dict())) is StorageError
