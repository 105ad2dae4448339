"""Arguments and options that several commands take."""

from __future__ import annotations

from typing import Annotated

import typer

AppName = Annotated[str, typer.Argument(metavar="APP", help="A Python file or a module's name.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
