import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.ai import actions
from tests.ai.provider import Call, rounds_in
from tests.waiting import until
from tutela import Instance

pytestmark = pytest.mark.system


@pytest.fixture
def host(provider, journal):
    started = []

    def start(store, run_id, **environment):
        command = [sys.executable, "-m", "tests.ai.host", store, provider.url, journal, "c1", run_id]
        root, env = Path(__file__).parents[2], {**os.environ, **environment}
        started.append(subprocess.Popen(command, cwd=root, env=env, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_kill_9_at_each_point_of_a_loop_repeats_nothing_that_finished(host, provider, journal, tmp_path):
    def answer(request):
        actions.note(journal, f"helper:request:{rounds_in(request) + 1} sent")
        if rounds_in(request) == 0:
            return [Call("search", {"journal": str(journal), "query": "q"}), Call("refund", {"journal": str(journal)})]
        return ["All done."] if "streamed Half" in journal.read_text() else ["Half", provider.stall]

    provider.answer, store = answer, tmp_path / "store.db"
    assert host(store, "r", DIE="1").communicate(timeout=100)[0] == "All done.\n"
    assert journal.read_text().count("killed") >= 7
    lines = journal.read_text().splitlines()
    for step in ("helper:request:1", "search", "refund", "helper:request:2"):
        later = min(i for i, line in enumerate(lines) if is_after(step, line))
        assert [line for line in lines[:later] if line.startswith(step)]
        assert [line for line in lines[later:] if line.startswith(step)] == []
    with Instance("shop", storage=store) as shop:
        entries = list(shop.find_run("r").stream())
    last = max(entry.attempt for entry in entries)
    assert entries[0].data == "Half" and [each.data for each in entries if each.attempt == last] == ["All done."]


def is_after(step, line):
    """Whether a line of the journal shows that the step's result was stored. A kill may lose the step's own event."""
    following = {"helper:request:1": "search", "helper:request:2": "exchange"}.get(step, "helper:request:2")
    return line in (f"finished {step}", f"started {following}", f"{following} sent") or line.startswith(f"{following} ")


def test_two_prompts_from_two_processes_go_one_after_the_other(host, provider, journal, storage_url):
    release = threading.Event()
    provider.answer_in_turn([lambda: release.wait(60), "one"], ["two"])
    hosts = {name: host(storage_url, name) for name in ("a", "b")}
    until(lambda: provider.requests and journal.read_text().count("stored") == 2, 60)
    until(lambda: journal.read_text().count("started conversation") == 2)
    assert len(provider.requests) == 1
    release.set()
    outputs = {process.communicate(timeout=60)[0].strip(): name for name, process in hosts.items()}
    assert [each["content"] for each in provider.requests[1]["messages"]] == [outputs["one"], "one", outputs["two"]]
