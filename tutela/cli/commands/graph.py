"""`tutela graph`: a workflow as Mermaid."""

from __future__ import annotations

from typing import Annotated

import typer

from tutela.cli.loader import App, load_app
from tutela.cli.options import AppName, AsJson
from tutela.cli.render.output import Output
from tutela.core.errors import ConfigurationError
from tutela.core.text import listing, shorten, suggestion
from tutela.workflows.definitions.dataflow import Dataflow
from tutela.workflows.definitions.state_machine import Workflow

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
    flow = _named(app, load_app(app), name)
    if as_json:
        output.json({"name": flow.name, "mermaid": flow.to_mermaid()})
    else:
        for line in flow.to_mermaid().splitlines():
            output.line(line)
    output.flush()


def _named(app: str, loaded: App, name: str | None) -> Workflow | Dataflow:
    """By its own name, else by that of its variable or of the agent whose strategy it is."""
    others = {**vars(loaded.module), **{agent.name: agent.strategy for agent in loaded.agents}}
    aliases = {alias: value for alias, value in others.items() if isinstance(value, Workflow | Dataflow)}
    flows = {flow.name: flow for flow in (*aliases.values(), *loaded.flows)}
    if not flows:
        raise ConfigurationError(f"app {app!r} has no Workflow or Dataflow among its top-level names")
    if name is None:
        if len(flows) > 1:
            raise ConfigurationError(f"app {app!r} has the workflows {listing(flows)}; name one")
        (name,) = flows
    if (flow := flows.get(name, aliases.get(name))) is None:
        hint = suggestion(name, flows) or f"; it has {listing(flows)}"
        raise ConfigurationError(f"app {app!r} has no workflow {shorten(name)!r}{hint}")
    return flow
