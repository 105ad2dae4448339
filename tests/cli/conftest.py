import json
import os
import sys
from typing import NamedTuple

import pytest

from tutela.cli import exit_code_of
from tutela.cli.render import output


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def mistake(self):
        assert (self.code, self.out, len(self.err.splitlines())) == (2, "", 1), self
        return self.err


@pytest.fixture
def tutela(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TUTELA_STORAGE", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(output, "_reserve_stdout", lambda: sys.stdout)  # The real one cannot be undone.
    yield lambda *arguments: Outcome(exit_code_of([str(each) for each in arguments]), *capsys.readouterr())
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(f"{tmp_path}{os.sep}"):
            del sys.modules[name]
