"""A second process on a store. It serves the workflow that its arguments name, and obeys one command a line."""

import contextlib
import subprocess
import sys
from pathlib import Path

from tests.workflows.parts import gives, line
from tutela import Await, Human, Instance

WORKFLOWS = {
    "paid": line({"wait": Await("paid", timeout=60)}),
    "settled": line({"wait": Await("settled")}),
    "gate": line({"gate": Human("Go?", timeout=0.3), "after": gives()}),
}


@contextlib.contextmanager
def serving(name, url):
    """Yield a function that sends the process a command, and returns its answer."""
    command, pipes = [sys.executable, "-m", __name__, name, url], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as process:

        def ask(*words):
            print(*words, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        assert process.stdout.readline() == "ready\n"
        yield ask


if __name__ == "__main__":
    workflow = WORKFLOWS[sys.argv[1]]
    with Instance("shop", storage=sys.argv[2], agents=[workflow]) as shop:
        print("ready", flush=True)
        for verb, run_id in map(str.split, sys.stdin):
            print(
                shop.start(workflow, id=run_id).status if verb == "start" else shop.find_run(run_id).status, flush=True
            )
