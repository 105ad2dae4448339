"""A survey of Python source files: `surveyor` agents analyse one file per signal, and `totals` adds them up.

    python examples/code_survey/signals.py FOLDER | tutela run examples/code_survey/app.py --signals -

Two bugs are left in on purpose, of kinds that no `try` block and no thread can contain. demo.py sets off both.
"""

import ast
import re
import warnings
from pathlib import Path

from pydantic import BaseModel

from tutela import Agent, Context, Emit, Result, Signal

# The first bug: the nested repeat takes exponential time on a long name with no closing bracket.
TODO = re.compile(rb"# *TODO(?:\((?:\w+ ?)+\))?:")


class Counts(BaseModel):
    files: int = 0
    unparsable: int = 0
    lines: int = 0
    functions: int = 0
    classes: int = 0
    imports: int = 0
    todos: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(**{name: count + getattr(other, name) for name, count in self})


surveyor = Agent("surveyor", Counts)
totals = Agent("totals", Counts)


@surveyor.on("file.found", timeout=5, retries=0)  # in a worker process, which is killed at the limit
def analyse(ctx: Context[Counts], path: Path) -> Result[Counts]:
    counts = count(path.read_bytes())
    report = Signal("file.analysed", {"counts": counts})
    return Result(ctx.state.plus(counts), Emit(report, to=("totals", "all")))


@totals.on("file.analysed", timeout=0)  # a few additions need no worker
def add(ctx: Context[Counts], counts: Counts) -> Counts:
    return ctx.state.plus(counts)


def count(source: bytes) -> Counts:
    counts = Counts(files=1, lines=len(source.splitlines()), todos=len(TODO.findall(source)))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two mean nesting that is too deep
        counts.unparsable = 1
        return counts
    modules: set[object] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            counts.functions += 1
        elif isinstance(node, ast.ClassDef):
            counts.classes += 1
        elif isinstance(node, ast.Import):
            modules.update(module_key(0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            modules.add(module_key(node.level, node.module or ""))
    counts.imports = len(modules)
    return counts


def module_key(level: int, name: str) -> object:
    """The second bug: CPython hashes nested tuples by unchecked recursion in C, so a deep one overflows the stack."""
    key: object = ()
    for step in [".."] * level + name.split("."):
        key = (key, step)
    return key
