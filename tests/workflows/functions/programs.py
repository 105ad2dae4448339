"""Random workflow functions, and what an unbroken run of one may give.

A program is plain data, which one function interprets. Its result is its trace: each value and error that it saw, in
order. Every step's params hold the length of the trace so far, so a replay that takes another path is blocked.
"""

import asyncio
import json
import random

from tutela import ActionError, Context, WorkflowContext, action, workflow

LEAVES = ("step", "step", "fail", "record", "sleep")
SHAPES = ("loop", "branch", "gather", "group", "completed", "race", "nested")


def generate(seed):
    chance, numbers = random.Random(seed), iter(range(10_000))

    def block(depth):
        return [statement(depth) for _ in range(chance.randint(1, 2))]

    def statement(depth):
        kind = chance.choice(SHAPES if depth == 0 else LEAVES if depth == 2 else (*LEAVES, *SHAPES))
        parts = 0 if kind in LEAVES else 1 if kind in ("loop", "nested") else 2
        return [kind, next(numbers), *(block(depth + 1) for _ in range(parts))]

    return [statement(0), statement(0)]


def note(journal, *entry):
    with open(journal, "a") as file:
        file.write(json.dumps(entry) + "\n")


@action(retries=5, backoff=0)
def work(ctx: Context, journal: str, place: str, seen: int, fails: bool) -> str:
    note(journal, "ran", place, ctx.idempotency_key)
    if fails:
        raise ActionError(f"failed {place}", retry=False)
    return f"did {place}"


@workflow(saga=True)
async def interpret(flow: WorkflowContext, program: list, journal: str, prefix: str = "") -> list[str]:
    trace = []

    async def run_block(block, path):
        for kind, number, *parts in block:
            await run_statement(kind, f"{path}/{number}", parts)
        return path

    async def run_statement(kind, place, parts):
        def branches():
            return [run_block(part, f"{place}.{at}") for at, part in enumerate(parts)]

        if kind in ("step", "fail"):
            try:
                trace.append(await flow.run(work.bind(journal, place, len(trace), kind == "fail")))
            except ActionError as error:
                trace.append(error.message)
        elif kind == "record":
            trace.append(await flow.record(lambda: note(journal, "ran", place, "") or f"did {place}", name=place))
        elif kind == "sleep":
            await flow.sleep(0.001)
            trace.append(f"did {place}")
        elif kind == "loop":
            for turn in range(2):
                await run_block(parts[0], f"{place}.{turn}")
        elif kind == "branch":
            coin = await flow.record(lambda: random.randrange(2), name="coin")
            trace.append(f"coin {place}.{coin}")
            await run_block(parts[coin], f"{place}.{coin}")
        elif kind == "nested":
            trace.extend(await flow.run(interpret, {"program": parts[0], "journal": journal, "prefix": f"{place}.0"}))
        elif kind == "gather":
            await asyncio.gather(*branches())
        elif kind == "group":
            async with asyncio.TaskGroup() as group:
                for branch in branches():
                    group.create_task(branch)
        elif kind == "completed":
            for each in asyncio.as_completed(branches()):
                trace.append(f"ended {await each}")
        else:
            tasks = [asyncio.create_task(branch) for branch in branches()]
            done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in pending:
                task.cancel()
            trace.append(f"won {done.pop().result()}")

    await run_block(program, prefix)
    return trace


def check_trace(program, trace):
    """Assert that some order in which steps may finish gives this trace."""
    at, accounted = {entry: position for position, entry in enumerate(trace)}, set()
    assert len(at) == len(trace), trace

    def expect(entry, after, must):
        """Return the entry's position. None means that a cancel came first, and then nothing may follow."""
        if entry not in at or after is None:
            assert not must, (entry, trace)
            return None
        assert at[entry] > after, (entry, trace)
        accounted.add(entry)
        return at[entry]

    def chosen(word, place):
        return next((side for side in (0, 1) if f"{word} {place}.{side}" in at), 0)

    def block(statements, path, after, must):
        for kind, number, *parts in statements:
            after = statement(kind, f"{path}/{number}", parts, after, must)
        return after

    def statement(kind, place, parts, after, must):
        if kind in LEAVES:
            return expect(f"{'failed' if kind == 'fail' else 'did'} {place}", after, must)
        if kind in ("loop", "nested"):
            for turn in range(2 if kind == "loop" else 1):
                after = block(parts[0], f"{place}.{turn}", after, must)
            return after
        if kind == "branch":
            side = chosen("coin", place)
            return block(parts[side], f"{place}.{side}", expect(f"coin {place}.{side}", after, must), must)
        winner = chosen("won", place) if kind == "race" else None
        ends = [block(part, f"{place}.{n}", after, must and winner in (None, n)) for n, part in enumerate(parts)]
        if kind == "race":
            won = expect(f"won {place}.{winner}", ends[winner], must)
            assert won is None or all(at[each] <= won for each in at if f" {place}." in each), trace
            return won
        if kind == "completed":
            ends = [expect(f"ended {place}.{n}", end, must) for n, end in enumerate(ends)]
        return None if None in ends else max(ends)

    block(program, "", -1, True)
    assert accounted == set(trace), set(trace) - accounted


def finished_places(snapshot):
    """Return the places of the actions and records whose results a snapshot has."""
    ended = [step for step in snapshot.history if step.status in ("success", "failure")]
    return [step.input.get("place", step.action) for step in ended if step.action == "work" or step.action[:1] == "/"]


def check_journal(journal):
    """Assert that no step ran after it was noted as stored, and that each step kept one idempotency key."""
    stored, keys = set(), {}
    with open(journal) as file:
        for what, place, *key in map(json.loads, file):
            if what == "stored":
                stored.add(place)
            else:
                assert place not in stored, f"{place} ran again"
                assert keys.setdefault(place, key) == key
    return stored
