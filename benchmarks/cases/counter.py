"""The agent that the cases send signals to. It is also an app for `tutela run`."""

from pydantic import BaseModel

from tutela import Agent, Context


class Tally(BaseModel):
    count: int = 0


counter = Agent("counter", Tally)


@counter.on("counter.add", timeout=0)
def add(ctx: Context[Tally], by: int = 1) -> dict[str, int]:
    return {"count": ctx.state.count + by}
