"""Prints a pin for the lowest version that pyproject.toml allows of each dependency, as a constraints file for pip."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("cluster", "otel", "postgres", "web")


def main() -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    for requirement in (*project["dependencies"], *optional):
        if floor := re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")


if __name__ == "__main__":
    main()
