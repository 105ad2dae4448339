import subprocess
import sys
from pkgutil import resolve_name

import pytest

from benchmarks.case import TUTELA
from benchmarks.catalogue import CASES
from benchmarks.runner.measuring import ROOT

# The others wait in real time or start processes, whatever their size.
CHEAP = """tell ring ask ask-between spawn idle-memory action turns durable-turns hibernated workflow fan-out
    deep-dataflow wide-dataflow map fed-inputs echo-models""".split()  # noqa: SIM905


def test_every_name_in_the_catalogue_leads_somewhere():
    assert len({case.name for case in CASES}) == len(CASES)
    for case in CASES:
        names = [each.name for each in case.contenders]
        assert names[0] == TUTELA
        assert {name for target in case.targets for name in target.against} <= set(names)
        for each in case.contenders:
            assert callable(resolve_name(each.measure or case.measure))
            assert callable(resolve_name(each.library))


def test_a_cold_start_finds_nothing_imported():
    code = "import sys, benchmarks.runner.trial, benchmarks.cases.startup; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "benchmarks.libraries.pools" in loaded
    assert not {"tutela", "psutil", "pydantic", "pykka", "multiprocessing"} & set(loaded)


@pytest.mark.parametrize("case", [case for case in CASES if case.name in CHEAP], ids=lambda case: case.name)
def test_tutela_answers_rightly_and_reports_what_is_judged(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with resolve_name(case.contenders[0].library)() as library:
        figures = resolve_name(case.measure)(2, library)
    assert figures
    assert {target.figure for target in case.targets} <= set(figures)
