import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from benchmarks.case import TUTELA, Case, Contender, Target
from benchmarks.figures import RATE
from benchmarks.runner.command import main
from benchmarks.runner.measuring import run_cases
from benchmarks.runner.page import BEGIN, END
from tests.waiting import is_running, until

TOYS = "tests.benchmarks.toys"
OURS, PEER = Contender(TUTELA, f"{TOYS}:fast"), Contender("peer", f"{TOYS}:slow", share=0.5)
AHEAD = Case("ahead", "a <race> & more", f"{TOYS}:claim", 1000, (OURS, PEER), (Target(RATE, 4, 8, ("peer",)),), 1)
BEHIND = replace(
    AHEAD,
    name="behind",
    title="a lost race",
    contenders=(replace(OURS, library=PEER.library), replace(PEER, library=OURS.library)),
)


@pytest.fixture
def page(tmp_path):
    path = tmp_path / "performance.md"
    path.write_text(f"Before.\n{BEGIN}\nstale\n{END}\nAfter.\n")
    return path


def test_contenders_alternate_in_fresh_processes(page, capsys):
    assert main(["--json", "ahead", "--rounds", "2", "--quick"], [AHEAD, BEHIND], page) == 0
    [(name, case)] = json.loads(capsys.readouterr().out).items()
    trials = sorted(
        (figures["moment"], contender, figures["size"], figures["pid"])
        for contender, entry in case["entries"].items()
        for figures in entry["rounds"]
    )
    assert name == "ahead"
    assert [trial[1:3] for trial in trials] == [(TUTELA, 100), ("peer", 50), ("peer", 50), (TUTELA, 100)]
    assert len({trial[3] for trial in trials}) == 4
    assert case["entries"]["peer"]["ratios"][RATE] == 6
    assert [(verdict["needed"], verdict["goal"]) for verdict in case["verdicts"]] == [("met", "missed")]


def test_a_missing_peer_is_named_and_skipped(page, capsys):
    case = replace(AHEAD, contenders=(OURS, replace(PEER, packages=("no-such-peer",))))
    assert main([], [case], page) == 0
    printed = capsys.readouterr().out
    assert "Skipped: peer (no-such-peer is not installed)" in printed
    assert "Not measured: ahead" in printed


def test_a_wrong_answer_fails_the_run_and_is_not_published(page, capsys):
    case, before = replace(AHEAD, contenders=(replace(OURS, measure=f"{TOYS}:wrong"), PEER)), page.read_text()
    assert main(["--write-docs"], [case], page) == 1
    printed = capsys.readouterr().out
    assert "expected 5, got 4" in printed
    assert "Failed: ahead (Tutela)" in printed
    assert page.read_text() == before


def test_a_contender_that_hangs_is_ended_with_what_it_started(tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_PID_FILE", str(pid_file := tmp_path / "pid"))
    case, timeout = replace(AHEAD, measure=f"{TOYS}:hang", contenders=(OURS,)), 0.25
    while not (pid_file.exists() and pid_file.read_text()):  # a busy machine needs longer to get that far
        [(_, result)] = run_cases([case], timeout=(timeout := timeout * 2))
        assert "had not finished" in result.entries[TUTELA].error
    until(lambda: not is_running(int(pid_file.read_text())))


def test_writing_one_case_keeps_the_other_rows_and_the_prose(page):
    main(["--write-docs", "behind"], [AHEAD, BEHIND], page)
    [row] = [line for line in page.read_text("utf-8").splitlines() if "**behind**" in line]
    main(["--write-docs", "--quick", "ahead"], [AHEAD, BEHIND], page)
    text = page.read_text("utf-8")
    assert text.startswith("Before.\n") and text.endswith("\nAfter.\n") and "stale" not in text
    assert text.index("**ahead**") < text.index(row)
    assert row.endswith("| 0.167x peer (per second) |")
    assert not re.search(r"\b(met|missed|needed|goal)\b|[≥≤]", text, re.IGNORECASE)
    assert text.count("quick run") == 1
    assert "- a lost race (per second): peer is 6 times better." in text
    labels = set(ElementTree.parse(page.with_suffix(".svg")).getroot().itertext())
    assert {"a <race> & more", "6x peer", "a lost race", "0.167x peer"} <= labels


@pytest.mark.parametrize(("suffix", "complaint"), [(".md", "needs the lines"), (".json", "does not hold results")])
def test_a_damaged_page_is_refused_untouched(page, capsys, suffix, complaint):
    page.with_suffix(suffix).write_text("damaged")
    with pytest.raises(SystemExit, match="2"):
        main(["--write-docs"], [AHEAD], page)
    assert complaint in capsys.readouterr().err
    assert page.with_suffix(suffix).read_text() == "damaged"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(["ahaed"], "did you mean 'ahead'?"), (["zzz"], "see --list"), (["--rounds", "0"], "at least 1")],
)
def test_a_mistake_is_explained(page, capsys, arguments, complaint):
    with pytest.raises(SystemExit, match="2"):
        main(arguments, [AHEAD], page)
    assert complaint in capsys.readouterr().err


def test_the_list_runs_nothing(page, capsys):
    assert main(["--list"], [replace(BEHIND, measure=f"{TOYS}:wrong")], page) == 0
    assert capsys.readouterr().out.split() == ["behind", "a", "lost", "race"]


@pytest.mark.parametrize(("load", "warned"), [(0.2, False), (6.0, True)])
def test_figures_from_a_busy_machine_say_so(page, monkeypatch, load, warned):
    monkeypatch.setattr("os.getloadavg", lambda: (load, 0, 0))
    main(["--write-docs"], [replace(AHEAD, contenders=(OURS,))], page)
    assert ("machine was busy" in page.read_text("utf-8")) is warned


@pytest.mark.parametrize(("asked", "expected"), [(None, [2, 1]), (2, [2, 2])])
def test_a_contender_may_have_fewer_rounds_unless_a_number_is_asked_for(asked, expected):
    case = replace(AHEAD, contenders=(OURS, replace(PEER, rounds=1)), rounds=2)
    [(_, result)] = run_cases([case], rounds=asked)
    assert [len(entry.rounds) for entry in result.entries.values()] == expected
