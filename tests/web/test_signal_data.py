import pytest

from tutela import Agent, Context, InvalidInputError, Signal
from tutela.inspection.internals.signal_data import check_data_is_used

UPLOAD = Signal("upload", b"bytes")


def save(ctx, name):
    return {name: len(ctx.signal.data)}


def test_an_action_that_hands_its_context_on_may_read_the_data(instance):
    def upload(ctx: Context, name: str = "size"):
        return save(ctx, name)

    agent = Agent("files")
    agent.on("upload", upload, timeout=0)
    check_data_is_used(agent, UPLOAD)
    assert instance.agent(agent).ask(UPLOAD) == {"size": 5}


def test_an_action_that_only_reads_its_state_would_ignore_the_data():
    def upload(ctx: Context, by: int = 1):
        return {"count": ctx.state.get("count", 0) + by}

    with pytest.raises(InvalidInputError, match="must be a JSON object"):
        check_data_is_used(Agent("files", routes={"upload": upload}), UPLOAD)
