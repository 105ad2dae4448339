"""Stages the directives that a run's steps gave. It runs in the run's turn."""

from __future__ import annotations

from typing import Any

from tutela.agents.approval import Suspend
from tutela.agents.background import BackgroundWork
from tutela.agents.delegation import StartDelegate
from tutela.agents.planner import DirectivePlanner
from tutela.core.errors import TutelaError
from tutela.core.log import log
from tutela.core.storable import plain
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime import delegates, events


def stage_directives(
    background: BackgroundWork, turn: Turn, run: RunState, transaction: Transaction, directives: list[Any]
) -> None:
    """Add the directives to the turn's transaction. One that is refused is logged, and the turn stands."""
    planner, bus = DirectivePlanner(transaction, background, turn.scope), background.entity.cell.runtime.bus
    for directive in directives:
        try:
            if type(directive) is Suspend:
                transaction.after_commit(events.publish, bus, run, "suspended", plain(directive.request))
            elif type(directive) is StartDelegate:
                delegates.stage_start(planner, transaction, background, run, directive)
            else:
                planner.add(directive)
        except TutelaError as error:  # It passed its check a moment ago, but a mailbox may have filled since.
            log.warning("run %r could not carry out %s: %s", run.id, type(directive).__name__, error.message)
