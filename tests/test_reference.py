"""The reference has every public name with its true signature, and the tutorial prints what it says it does."""

import importlib
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def read_reference():
    """By module and dotted name: the parameters as written, or None, and the row's text."""
    modules = {}
    for section in (DOCS / "reference.md").read_text("utf-8").split("\n## ")[1:]:
        heading = re.match(r"`([\w.]+)`", section)
        entries = modules.setdefault(heading[1] if heading else "tutela", {})
        for names, text in re.findall(r"^\| (`.*?) \| (.+) \|$", section, re.MULTILINE):
            for name, parameters in re.findall(r"`([\w.]+)(\(.*?\))?`", names):
                entries[name] = parameters or None, text
    return modules


REFERENCE = read_reference()


@pytest.fixture(params=REFERENCE)
def module(request):
    return importlib.import_module(request.param)


def as_written(parameters):
    """The header of a function that does nothing, so that Python itself reads the notation."""
    scope = {}
    exec(f"def function{parameters}: ...", scope)
    return parameters_of(scope["function"])


def parameters_of(function):
    found = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in found if each.name != "self"]


def test_every_public_name_has_a_row(module):
    assert {name for name in REFERENCE[module.__name__] if "." not in name} == set(module.__all__)


def test_every_signature_is_true(module):
    for name, (parameters, _) in REFERENCE[module.__name__].items():
        found = module
        for part in name.split("."):
            found = getattr(found, part)
        if parameters is not None:
            assert as_written(parameters) == parameters_of(found), name
        else:
            assert not inspect.isroutine(found), f"{name} needs its signature"


def test_every_public_member_is_named(module):
    rows, missing = REFERENCE["tutela"] | REFERENCE[module.__name__], []
    for name in module.__all__:
        if not inspect.isclass(found := getattr(module, name)):
            continue
        own = [each for each in found.__mro__ if each.__module__.startswith("tutela.")]
        family = {each.__name__ for each in own}
        said = " ".join(f"{key} {row[0]} {code_in(row[1])}" for key, row in rows.items() if key.split(".")[0] in family)
        members = {member for each in own for member in vars(each) if not member.startswith("_")}
        missing += [f"{name}.{member}" for member in members if member not in re.findall(r"\w+", said)]
    assert missing == []


def code_in(text):
    return " ".join(re.findall(r"`(.*?)`", text))


@pytest.mark.timeout(600)  # eight programs in a row, each with a limit of its own
def test_the_tutorial_prints_what_it_shows(tmp_path):
    page = (DOCS / "tutorial.md").read_text("utf-8")
    for name, code in re.findall(r"`(\w+\.py)`:\n\n```python\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(code, "utf-8")
    session = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    commands = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", session, re.MULTILINE)
    assert len(commands) == session.count("$ ") > 0
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TUTELA_")}
    for command, shown in commands:
        program, *arguments = shlex.split(command)
        line = [sys.executable, *{"python": [], "tutela": ["-m", "tutela"]}[program], *arguments]
        done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=100)
        pattern = ".*".join(map(re.escape, shown.split("...")))
        assert re.fullmatch(pattern, done.stdout, re.DOTALL), f"$ {command}\n{done.stdout}{done.stderr}"
