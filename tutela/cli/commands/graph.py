"""`tutela graph`: print a workflow as a Mermaid flowchart."""

from __future__ import annotations

from typing import Annotated

import typer

from tutela.cli.loader import App, load_app
from tutela.cli.options import AppName, AsJson
from tutela.cli.render.output import Output
from tutela.core.errors import ConfigurationError
from tutela.core.text import listing, shorten, suggestion
from tutela.workflows.definitions.base import BaseWorkflow

EXAMPLE = "Example: tutela graph shop.py release > release.mmd"


def graph(
    app: AppName,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The workflow's name. Needed only if the app has several.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a workflow or a dataflow as a Mermaid flowchart."""
    output = Output(as_json=as_json, exclusive=True)
    workflow = _find_workflow(app, load_app(app), name)
    if as_json:
        output.json({"name": workflow.name, "mermaid": workflow.to_mermaid()})
    else:
        for line in workflow.to_mermaid().splitlines():
            output.line(line)
    output.flush()


def _find_workflow(app: str, loaded: App, name: str | None) -> BaseWorkflow:
    """Find a workflow by its own name, or else by that of its variable or of the agent whose strategy it is."""
    others = {**vars(loaded.module), **{agent.name: agent.strategy for agent in loaded.agents}}
    aliases = {alias: value for alias, value in others.items() if isinstance(value, BaseWorkflow)}
    by_version = sorted((*aliases.values(), *loaded.workflows), key=lambda workflow: workflow.version)
    workflows = {workflow.name: workflow for workflow in by_version}  # A name means its highest version.
    if not workflows:
        raise ConfigurationError(f"app {app!r} has no Workflow or Dataflow among its top-level names")
    if name is None:
        if len(workflows) > 1:
            raise ConfigurationError(f"app {app!r} has the workflows {listing(workflows)}; name one")
        (name,) = workflows
    if (workflow := workflows.get(name, aliases.get(name))) is None:
        hint = suggestion(name, workflows) or f"; it has {listing(workflows)}"
        raise ConfigurationError(f"app {app!r} has no workflow {shorten(name)!r}{hint}")
    return workflow
