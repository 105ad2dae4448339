"""Two releases of one app. Run as a program, it serves a store until its input ends, and obeys one command a line."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from tutela import (
    Agent,
    Context,
    Cron,
    Emit,
    Instance,
    Result,
    RunTask,
    Schedule,
    Signal,
    SpawnAgent,
    TutelaError,
    action,
)
from tutela.testing import ManualClock


def nothing():
    return None


def agents(release):
    """The new release has one more route, and takes text where the old one takes a number."""
    is_new = release == "new"
    account = Agent("account", version=2 if release == "migrated" else 1, migrate=lambda _, data: data)
    sender, child = Agent("sender"), Agent("child")

    def note(ctx: Context):
        return {"log": [*ctx.state.get("log", []), f"{ctx.signal.type} by {release}"]}

    def numbered(ctx: Context, value: int):
        return note(ctx)

    for agent in (account, child):
        agent.on("note", note, timeout=0)
        agent.on("value", note if is_new else numbered, timeout=0)
        if is_new:
            agent.on("reward", note, timeout=0)
    if is_new:

        @action(timeout=0)
        def only_in_new():
            return None

        account.on("start", lambda: Result(None, RunTask(only_in_new, "note")), timeout=0)
    account.on("adopt", lambda: Result(None, SpawnAgent(child, "c")), timeout=0)
    account.on("remind", lambda: Result(None, Schedule(0, "reward", durable=True)), timeout=0)

    @sender.on("send", timeout=0)
    def send(types: list[str], to: tuple[str, str] = ("account", "a")):
        return Result(None, *(Emit(Signal(each, {"value": "text"}), to=to) for each in types))

    return account, sender, child


def killer(way):
    """An agent that is made to get a stored signal whose handler ends the host, while a file named `fatal` exists."""
    jobs = [Cron("@daily", "fatal", catch_up=True)] if way == "tick" else []
    agent = Agent("killer", schedules=jobs)
    directives = {
        "emit": [Emit("fatal", to=("killer", "other"))],
        "timer": [Schedule(1, "fatal", durable=True)],
        "reply": [RunTask(nothing, "fatal")],
        "tick": [],
    }
    agent.on("begin", lambda: Result(None, *directives[way]), timeout=0)

    @agent.on("fatal", timeout=0)
    def fatal():
        if Path("fatal").exists():
            os._exit(137)
        return {"handled": True}

    return agent


def start_once(folder, way, day):
    """Return the exit code of a host that opens the store on that day, and closes once it is quiet."""
    command = [sys.executable, __file__, "killer", way, str(day)]
    return subprocess.run(command, cwd=folder, capture_output=True, timeout=60).returncode


@contextlib.contextmanager
def serving(release, url):
    """Yield a function that has another process ask its account a signal, and returns what that process says."""
    command = [sys.executable, __file__, release, url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        assert peer.stdout.readline() == "up\n"

        def ask(signal_type):
            print(signal_type, file=peer.stdin, flush=True)
            return peer.stdout.readline().strip()

        yield ask


def main(release, argument, day=None):
    if release == "killer":
        agent, clock = killer(argument), ManualClock(f"2030-01-{int(day):02}T12:00:00Z")
        with Instance("shop", storage="shop.db", agents=[agent], clock=clock) as shop:
            if day == "1":
                shop.agent(agent).ask(Signal("begin"))
            clock.advance(50_000 if day == "1" else 0)
        return
    with Instance("shop", storage=argument, agents=agents(release)) as shop:
        print("up", flush=True)
        for line in sys.stdin:
            try:
                shop.agent("account", "a").ask(Signal(line.strip()))
                print("ok", flush=True)
            except TutelaError as error:
                print(error.message, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
