"""Recounts the survey's figures with a plain loop that shares no code with it.

It reads a JSON list of paths, and prints their counts.
"""

import ast
import json
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")


def recount(source: bytes) -> Counter[str]:
    found = Counter(files=1, todos=len(re.findall(rb"# *TODO(?:\(\w+(?: \w+)* ?\))?:", source)))
    text = source.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    found["lines"] = text.count(b"\n") + (text[-1:] not in (b"", b"\n"))
    try:
        statements = ast.parse(source).body
    except Exception:
        return found + Counter(unparsable=1)
    modules = set()
    for statement in statements:  # The loop appends to this list.
        kind = type(statement).__name__
        found["functions"] += kind.endswith("FunctionDef")
        found["classes"] += kind == "ClassDef"
        if isinstance(statement, ast.Import):
            modules |= {alias.name for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom):
            modules.add("." * statement.level + (statement.module or ""))
        statements += [inner for block in BLOCKS for inner in getattr(statement, block, ())]
    return found + Counter(imports=len(modules))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = {}
    for path in json.load(sys.stdin):
        try:
            counts[path] = recount(Path(path).read_bytes())
        except OSError:
            counts[path] = Counter()
    json.dump(counts, sys.stdout)
