import itertools

import pytest

from tutela.durable.ownership import TRANSITIONS, Event, Ownership, State


def test_only_the_state_that_a_lease_belongs_to_holds_it():
    ownership = Ownership(State.UNCLAIMED)
    seen = []
    for event, lease in [
        (Event.CLAIM_REFUSED, 4),
        (Event.OWNER_IN_DOUBT, 0),
        (Event.CLAIM_REFUSED, 5),
        (Event.CLAIMED, 7),
        (Event.LEASE_LOST, 0),
    ]:
        ownership.apply(event, lease)
        seen.append((ownership.state, ownership.fence, ownership.owner))
    assert seen == [
        (State.REMOTE, 0, 4),
        (State.UNCLAIMED, 0, 0),
        (State.REMOTE, 0, 5),
        (State.OWNED, 7, 0),
        (State.UNCLAIMED, 0, 0),
    ]


@pytest.mark.parametrize(
    ("state", "event"), [pair for pair in itertools.product(State, Event) if pair not in TRANSITIONS]
)
def test_a_move_that_is_not_in_the_table_is_refused_and_changes_nothing(state, event):
    ownership = Ownership(state)
    with pytest.raises(RuntimeError, match=f"{state.name} through {event.name}"):
        ownership.apply(event, 3)
    assert (ownership.state, ownership.fence, ownership.owner) == (state, 0, 0)
