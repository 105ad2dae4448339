"""A user's mistake gets one line and exit code 2."""

import sys

import pytest

import tutela
from tutela.cli import exit_code_of


@pytest.fixture
def mistake(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "signals.jsonl").touch()

    def mistake(*arguments):
        assert exit_code_of(list(arguments)) == 2
        out, err = capsys.readouterr()
        assert out == ""
        assert len(err.splitlines()) == 1
        return err

    yield mistake
    sys.modules.pop("faulty", None)


@pytest.mark.parametrize("app", ["faulty.py", "faulty"])
@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("\ndef broken(:\n", ["SyntaxError", "faulty.py, line 2"]),
        ("\n\nimport not_installed\n", ["not_installed", "faulty.py, line 3"]),
        ("import json\njson.loads('{')\n", ["JSONDecodeError", "faulty.py, line 2"]),
        ("raise ValueError('two\\nlines \\x1b[2J')", ["two lines \\x1b[2J", "line 1"]),
        ("import sys\nsys.exit(0)", ["sys.exit(0)", "line 2"]),
        ("import tutela\ntutela.Agent('a', dedupe=-1)", ["dedupe", "faulty.py, line 2"]),
        ("x = 1", ["no Agent"]),
        ("from tutela import Agent\na, b = Agent('same'), Agent('same')", ["different agent named 'same'"]),
    ],
)
def test_an_app_that_cannot_be_loaded(mistake, tmp_path, app, source, words):
    (tmp_path / "faulty.py").write_text(source)
    line = mistake("run", app, "--signals", "signals.jsonl")
    assert [word for word in words if word not in line] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run shpo.py --signals signals.jsonl", "did you mean 'shop.py'"),
        ("run no.such --signals signals.jsonl", "no file or module named 'no.such'"),
        ("run ./ --signals signals.jsonl", "is a folder"),
        ("run .x --signals signals.jsonl", "a Python file or a module's name"),
        ("run shop.py --signals missing.jsonl", "'missing.jsonl': No such file"),
        ("run shop.py --signals .", "Is a directory"),
        ("run shop.py", "--signals"),
        ("run shop.py --signals signals.jsonl --jsno", "--jsno"),
        ("rnu", "rnu"),
    ],
)
def test_bad_arguments(mistake, tmp_path, arguments, words):
    (tmp_path / "shop.py").touch()
    assert words in mistake(*arguments.split())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--version"], f"tutela {tutela.__version__}\n"), ([], "Example:"), (["run", "--help"], "Example:")],
)
def test_version_and_help(capsys, arguments, words):
    assert exit_code_of(arguments) == 0
    assert words in capsys.readouterr().out
