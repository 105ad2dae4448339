"""`tutela runs`, `respond` and `graph`."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Instance
from tutela.cli.loader import load_app

APP = """
from pydantic import BaseModel
from tutela import Agent, Dataflow, Human, Step, Workflow, action

class Note(BaseModel):
    by: str = "nobody"

def done(name):
    with open("done", "a") as file:
        print(name, file=file)

@action(timeout=0)
def check(version: str):
    done("check")

@action(timeout=0)
def deploy(version: str, gate: dict):
    done("deploy")
    return {"live": version, "by": gate["data"]["by"]}

release = Workflow(
    "release",
    initial="check",
    nodes={"check": check, "gate": Human(lambda c: f"Deploy {c['version']}?", response_schema=Note), "deploy": deploy},
    transitions={("check", "ok"): "gate", ("gate", "approved"): "deploy", ("gate", "*"): "failed",
                 ("deploy", "ok"): "done"},
)
both = Dataflow("review", {"legal": Human("Legal?"), "money": Human("Money?")})
"""


@pytest.fixture
def app(tutela):
    Path("releasing.py").write_text(APP)
    return load_app("releasing.py").module


@pytest.fixture
def suspend(app):
    def suspend(run_id="r1", flow=app.release, version="2.1", storage="shop.db", name="shop"):
        with Instance(name, storage=storage) as shop:
            return shop.start(flow, {"version": version}, id=run_id).wait().requests

    return suspend


@pytest.fixture
def respond(tutela):
    return lambda *arguments: tutela("respond", "releasing.py", *arguments, "--storage", "shop.db")


def test_an_answer_after_the_program_has_exited_carries_the_run_on(tutela, suspend, storage_url, monkeypatch):
    monkeypatch.setenv("TUTELA_STORAGE", storage_url)
    (request,) = suspend(storage=storage_url)
    (listed,) = tutela("runs", "--json").json["runs"]
    assert (listed["id"], listed["status"], listed["requests"][0]["id"]) == ("r1", "suspended", request.id)
    done = tutela("respond", "releasing.py", "r1", "approved", "--data", '{"by": "ops"}', "--json")
    assert (done.code, done.json["status"]) == (0, "success")
    assert done.json["result"]["deploy"] == {"live": "2.1", "by": "ops"}
    assert Path("done").read_text().split() == ["check", "deploy"]
    assert tutela("runs", "r1", "--json").json == done.json


def test_runs_are_read_while_the_program_holds_the_store(tutela, app):
    with Instance("shop", storage="shop.db") as shop:
        run = shop.start(app.release, {"version": "2.1"}, id="r1")
        request = run.wait().requests[0]
        shown = tutela("runs", "r1", "--storage", "shop.db").out
        run.respond(request, "approved")
        assert run.result()["deploy"]["live"] == "2.1"
    assert "Run r1 of release: suspended" in shown
    assert f"Request {request.id} at gate: Deploy 2.1?" in shown
    assert "approved, rejected" in shown


def test_an_answer_reaches_a_program_that_is_running(app, storage_url):
    with Instance("shop", storage=storage_url) as shop:
        run = shop.start(app.release, {"version": "2.1"}, id="r1")
        run.wait()
        command = [
            sys.executable,
            "-m",
            "tutela",
            "respond",
            "releasing.py",
            "r1",
            "approved",
            "--storage",
            storage_url,
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=WAIT_LIMIT)
        assert (done.returncode, done.stderr) == (0, "")
        assert "Run r1 of release: success" in done.stdout
        assert run.result(WAIT_LIMIT)["deploy"]["live"] == "2.1"
    assert Path("done").read_text().split() == ["check", "deploy"]


def test_an_app_may_open_its_own_instance(tutela, suspend):
    suspend()
    Path("service.py").write_text(
        "from tutela import Instance\nfrom releasing import release\n"
        "shop = Instance('shop', agents=[release], storage='shop.db')"
    )
    assert (
        tutela("respond", "service.py", "r1", "approved", "--storage", "shop.db", "--json").json["status"] == "success"
    )


def test_the_latest_run_is_listed_last(tutela, suspend):
    for run_id in "bca":
        suspend(run_id)
    assert [line[0] for line in tutela("runs", "--storage", "shop.db").out.splitlines()[1:-1]] == ["b", "c", "a"]


def test_a_listing_is_filtered_and_shows_text_as_text(tutela, suspend, respond):
    suspend("r1")
    suspend("r2", version="[red]\x1b[2J\n")
    assert respond("r1", "rejected").code == 1
    _, row, total = tutela("runs", "--storage", "shop.db", "--status", "suspended").out.splitlines()
    assert row.split()[:3] == ["r2", "release", "suspended"]
    assert row.endswith("gate: Deploy [red]\\x1b[2J\\n?")
    assert total == "1 suspended run in instance 'shop'"
    assert "WorkflowFailedError" in tutela("runs", "--storage", "shop.db", "--status", "failure").out


def test_an_unreadable_run_is_reported_and_the_rest_are_listed(tutela, suspend):
    suspend("r1")
    suspend("r2")
    with closing(sqlite3.connect("shop.db")) as database, database:
        database.execute("UPDATE tutela_agents SET state = x'c1' WHERE id = 'r1'")
    done = tutela("runs", "--storage", "shop.db", "--json")
    assert (done.code, [run["id"] for run in done.json["runs"]]) == (1, ["r2"])
    assert "run 'r1' cannot be read" in done.err


def test_a_bad_answer_leaves_the_request_open(suspend, respond):
    suspend()
    assert "did you mean 'approved'" in respond("r1", "aproved").mistake
    assert "by" in respond("r1", "approved", "--data", '{"by": 3}').mistake
    assert "not valid JSON" in respond("r1", "approved", "--data", "NaN").mistake
    assert "has no request 'nope'" in respond("r1", "approved", "--request", "nope").mistake
    assert "did you mean 'r1'" in respond("r11", "approved").mistake
    assert respond("r1", "approved").code == 0


def test_a_request_takes_one_answer(suspend, respond):
    (request,) = suspend()
    assert [respond("r1", "approved", "--request", request.id).code for _ in range(2)] == [0, 0]
    other = respond("r1", "rejected", "--request", request.id)
    assert other.code == 1
    assert "was answered 'approved'" in other.err
    assert "no open request; its status is success" in respond("r1", "approved").mistake
    assert Path("done").read_text().split() == ["check", "deploy"]


def test_one_of_several_requests_must_be_picked(app, suspend, respond):
    suspend(flow=app.both)
    assert "pick one with --request" in respond("r1", "approved").mistake
    done = respond("r1", "approved", "--request", "money", "--json")
    assert (done.code, [request["step"] for request in done.json["requests"]]) == (0, ["legal"])


def test_an_app_without_the_workflow_is_refused(tutela, suspend):
    suspend()
    Path("other.py").write_text("import tutela\nagent = tutela.Agent('a')")
    assert "is of workflow 'release'" in tutela("respond", "other.py", "r1", "approved", "--storage", "shop.db").mistake


def test_runs_that_do_not_fit_an_app_are_listed_as_blocked(tutela, suspend, app):
    suspend("r1")
    suspend("r2", app.both)
    Path("changed.py").write_text(APP.replace('"gate"', '"door"'))

    def listed(*arguments):
        return tutela("runs", "--storage", "shop.db", "--json", *arguments).json["runs"]

    assert [run["status"] for run in listed("--app", "releasing.py")] == ["suspended", "suspended"]
    (blocked,) = listed("--app", "changed.py", "--status", "blocked")
    assert (blocked["id"], blocked["error"]["type"]) == ("r1", "RunBlockedError")
    assert "step 'gate'" in blocked["error"]["message"]
    assert [run["id"] for run in listed("--app", "changed.py", "--status", "suspended")] == ["r2"]


def test_one_of_several_instances_must_be_picked(tutela, suspend):
    suspend("r1", name="east")
    suspend("r2", name="west")
    assert "'east', 'west'; pick one with --instance" in tutela("runs", "--storage", "shop.db").mistake
    assert "did you mean 'west'" in tutela("runs", "--storage", "shop.db", "--instance", "wets").mistake
    listed = tutela("runs", "--storage", "shop.db", "--instance", "west", "--json").json
    assert [run["id"] for run in listed["runs"]] == ["r2"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "--storage"),
        ("--storage missing.db", "no such file"),
        ("--storage notes.txt", "not a database"),
        ("--storage mysql://me:secret@localhost/shop", "'mysql'"),
        ("--storage notes.txt --status suspnded", "suspended"),
        ("--storage notes.txt --status blocked", "does not know"),
    ],
)
def test_a_bad_store_is_named_and_left_alone(tutela, arguments, words):
    Path("notes.txt").write_text("notes\n" * 100)
    line = tutela("runs", *arguments.split()).mistake
    assert words in line
    assert "secret" not in line
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"notes.txt": "notes\n" * 100}


def test_a_graph_is_found_by_its_name_or_its_variable(tutela, app):
    assert tutela("graph", "releasing.py", "release").out == app.release.to_mermaid()
    assert tutela("graph", "releasing.py", "both", "--json").json == {
        "name": "review",
        "mermaid": app.both.to_mermaid(),
    }
    assert "did you mean 'release'" in tutela("graph", "releasing.py", "relase").mistake
    assert "name one" in tutela("graph", "releasing.py").mistake
