"""An agent that writes down the signals it gets, and carries out whatever directives it is sent."""

from tutela import Agent, Context, Result, Signal


def carry_out(ctx: Context):
    return Result(None, *ctx.signal.data)


def note(ctx: Context):
    return {"heard": [*ctx.state.get("heard", []), (ctx.signal.type, ctx.signal.time)]}


def recorder(name="recorder", **options):
    agent = Agent(name, **options)
    agent.on("do", carry_out, timeout=0, retries=0)
    agent.on("**", note, when=lambda signal: signal.type != "do", timeout=0, retries=0)
    return agent


def do(ref, *directives):
    return ref.ask(Signal("do", list(directives)))


def heard(ref):
    return [signal_type for signal_type, _ in ref.state().get("heard", [])]


def times(ref, form="%H:%M"):
    return [moment.strftime(form) for _, moment in ref.state().get("heard", [])]


def jobs(ref):
    return sorted(job.job_id for job in ref.jobs())
