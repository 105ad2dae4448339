"""Prints the outcome of `tutela run`, as text or as JSON."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

from tutela.cli.render.output import Output, counted
from tutela.cli.signal_file.failures import Failure
from tutela.cli.signal_file.send import Delivery
from tutela.core.jsonable import jsonable

_ONE_LINE = 120
_CUT_SHORT = ("ActorDeadError", "TaskCancelledError")


def print_summary(output: Output, delivery: Delivery, *, interrupted: bool) -> None:
    """Print each agent's final state, and what failed."""
    states, digits = delivery.states(), sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)  # A state may hold an integer of any size.
    try:
        if output.as_json:
            agents = ({"agent": key[0], "id": key[1], "state": jsonable(state)} for key, state in states.items())
            output.json({"agents": agents, "handled": delivery.handled, "failed": map(_as_data, delivery.failures)})
        else:
            _print_states(output, states)
            _print_failures(output, delivery, interrupted)
    finally:
        sys.set_int_max_str_digits(digits)
    output.flush()


def _as_data(failure: Failure) -> dict[str, Any]:
    turn = {} if failure.agent is None else {"agent": failure.agent, "id": failure.id, "signal": failure.signal}
    return {"line": failure.line, "error": {**failure.error, "details": {**turn, **failure.error["details"]}}}


def _print_states(output: Output, states: Mapping[tuple[str, str], Any]) -> None:
    if states:
        output.line(("Agents", "bold"))
    width = min(40, max((len("/".join(key)) for key in states), default=0))
    for key, kept in states.items():
        name, state = "/".join(key), jsonable(kept)
        if len(text := json.dumps(state, ensure_ascii=False)) <= _ONE_LINE or not isinstance(state, dict):
            output.line("  ", (name.ljust(width), "cyan"), "  ", text)
            continue
        output.line("  ", (name, "cyan"))
        for field, value in state.items():
            output.line(f"    {field}: {json.dumps(value, ensure_ascii=False)}")


def _print_failures(output: Output, delivery: Delivery, interrupted: bool) -> None:
    """Print the failures and the totals. Signals that an interrupt cut short are counted, and not listed."""
    shown = unfinished = 0
    for failure in delivery.failures:
        if interrupted and failure.error["type"] in _CUT_SHORT:
            unfinished += 1
            continue
        if not shown:
            output.line(("Failed", "bold"))
        shown += 1
        where = f"follow-on signal {failure.signal!r}" if failure.line is None else f"line {failure.line}"
        agent = "" if failure.agent is None else f" ({failure.agent}/{failure.id})"
        output.line(f"  {where}{agent}: ", (failure.error["type"], "red"), f": {failure.error['message']}")
    score = f"{counted(delivery.handled, 'signal')} handled, {shown:,} failed"
    output.line((score + (f"; interrupted with {unfinished:,} unfinished" if unfinished else ""), "bold"))
