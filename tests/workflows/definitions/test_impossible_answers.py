import warnings

import pytest

from tutela import DefinitionWarning, Human, Workflow


def gate(*outcomes):
    transitions = {("ask", outcome): "done" for outcome in outcomes}
    return Workflow("gate", initial="ask", nodes={"ask": Human("Go?")}, transitions=transitions)


@pytest.mark.parametrize("outcome", ["ok", "approve"])
def test_a_transition_for_an_answer_that_nobody_can_give_is_warned_of(outcome):
    with pytest.warns(DefinitionWarning, match=f"never has the outcome '{outcome}'") as caught:
        gate(outcome)
    assert caught[0].filename == __file__


def test_every_real_outcome_passes():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gate("approved", "rejected", "timeout", "error", "*")
    assert caught == []
