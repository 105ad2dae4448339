"""The reference is complete, current and true, and the tutorial prints what it says it does."""

import ast
import importlib
import inspect
import math
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.generate_reference import render_page
from scripts.public_api import MODULES, NO_PUBLIC_MEMBERS, describe, problems, public_objects

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "reference.md").read_text("utf-8")


def read_reference():
    """Return the text of each public name's section, by module and name."""
    modules = {}
    for topic in PAGE.split("\n## ")[1:]:
        heading = re.match(r"`([\w.]+)`", topic)
        sections = modules.setdefault(heading[1] if heading else "tutela", {})
        for section in topic.split("\n### ")[1:]:
            sections[re.match(r"`(\w+)`", section)[1]] = section
    return modules


REFERENCE = read_reference()


@pytest.fixture(params=MODULES)
def module(request):
    return importlib.import_module(request.param)


def as_written(parameters):
    """Define an empty function with these parameters, so that Python itself reads the notation."""
    scope = {"math": math}
    exec(f"def function{parameters}: ...", scope)
    return parameters_of(scope["function"])


def parameters_of(function):
    found = inspect.signature(function).parameters.values()
    return [
        (each.name, each.kind, as_shown(each.default)) for each in found if each.name != "self" and each.name[0] != "_"
    ]


def as_shown(default):
    """The page shows `...` for a default that has no literal form."""
    if default is inspect.Parameter.empty or default == math.inf:
        return default
    try:
        return ast.literal_eval(repr(default))
    except (SyntaxError, ValueError):
        return ...


def code_in(text):
    return " ".join(re.findall(r"`([^`]*)`", text))


def test_the_page_is_current():
    assert render_page() == PAGE, "docs/reference.md is stale; run `make reference`"


def test_every_public_name_has_a_docstring_that_describes_its_arguments():
    missing = [problem for name, value in public_objects().items() for problem in problems(describe(name, value))]
    assert not missing, "\n".join(missing)


def test_every_public_name_has_a_section(module):
    assert set(REFERENCE[module.__name__]) == set(module.__all__)


def test_every_signature_is_true(module):
    for name, section in REFERENCE[module.__name__].items():
        shown = {name: ""} | dict(re.findall(r"^\*\*`([\w.]+)(\(.*\))?`\*\*", section, re.MULTILINE))
        for dotted_name, parameters in shown.items():
            found = module
            for part in dotted_name.split("."):
                found = getattr(found, part)
            if parameters:
                assert as_written(parameters) == parameters_of(found), dotted_name
            else:
                assert not inspect.isroutine(found), f"{dotted_name} needs its signature"


def test_every_public_member_is_named(module):
    sections, missing = REFERENCE["tutela"] | REFERENCE[module.__name__], []
    for name in module.__all__:
        if not inspect.isclass(found := getattr(module, name)) or name in NO_PUBLIC_MEMBERS:
            continue
        own = [each for each in found.__mro__ if each.__module__.startswith("tutela.")]
        named = re.findall(r"\w+", " ".join(code_in(sections.get(each.__name__, "")) for each in own))
        members = {member for each in own for member in vars(each) if not member.startswith("_")}
        missing += [f"{name}.{member}" for member in members if member not in named]
    assert missing == []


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
