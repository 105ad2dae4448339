"""Carrying out a turn's directives. All that can be refused is refused by `check`, before the turn is committed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tutela.actors import lifecycle
from tutela.actors.future import Future
from tutela.agents.directives import Emit, RunTask, SpawnAgent, Stop, StopChild
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.core.checks import identifier
from tutela.core.errors import ConfigurationError, InvalidOutputError, TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.text import summary
from tutela.exec.call import Call, Steps, Wait
from tutela.exec.context import Scene
from tutela.exec.failures import as_error
from tutela.exec.pipeline import perform
from tutela.exec.result import Directive, Result
from tutela.supervision.supervisor import family_of

if TYPE_CHECKING:
    from tutela.agents.host import AgentHost


def check(record: Record, directives: Sequence[Directive]) -> None:
    tags = {tag: ref.agent.name for tag, ref in record.children.items()} if SpawnAgent in map(type, directives) else {}
    for directive in directives:
        match directive:
            case Emit(to=(agent, _)):
                record.directory.definition(agent)
            case SpawnAgent():
                child = record.directory.definition(directive.agent)
                child._shape.first(directive.state)
                identifier("a child's id", _child_id(record, directive.tag))
                if tags.setdefault(directive.tag, child.name) != child.name:
                    raise ConfigurationError(f"{record} already has a {tags[directive.tag]!r} tagged {directive.tag!r}")
            case StopChild():
                tags.pop(directive.tag, None)
            case Emit() | RunTask() | Stop():
                pass
            case _:
                raise InvalidOutputError(f"{record} cannot carry out a {type(directive).__name__}")


def carry_out(host: AgentHost, call: Call, directives: Sequence[Directive]) -> Steps:
    for directive in directives:
        try:
            match directive:
                case Emit():
                    _emit(host, _traced(directive.signal, call), directive.to)
                case RunTask():
                    _run_task(host, call, directive)
                case SpawnAgent() if directive.tag not in host.record.children:
                    _spawn(host, directive)
                case StopChild() if (child := host.record.children.get(directive.tag)) is not None:
                    yield Wait(family_of(host.cell).remove(child._cell))
        except TutelaError as error:  # the turn stands; what was undeliverable is a dead letter by now
            log.warning("%s could not carry out %s: %s", host.record, type(directive).__name__, error.message)


def _traced(signal: Signal, call: Call) -> Signal:
    trace = call.frame.traceparent
    return signal if trace is None or "traceparent" in signal.extensions else signal.replace(traceparent=trace)


def _emit(host: AgentHost, signal: Signal, to: Any) -> None:
    record, bus = host.record, host.cell.runtime.bus
    if to is None:
        bus.publish(signal)
        return
    try:
        if isinstance(to, tuple):
            receiver = record.directory.ref(record.directory.definition(to[0]), to[1])
        elif (receiver := {"self": host.cell.ref, "parent": record.parent}.get(to) or record.children.get(to)) is None:  # type: ignore[assignment]
            raise ConfigurationError("it has no parent" if to == "parent" else f"it has no child tagged {to!r}")
    except TutelaError as error:
        bus.report("tutela.dead_letter", actor=str(to), message=signal, reason=error.message)
        raise
    receiver.tell(signal)


def _run_task(host: AgentHost, turn: Call, directive: RunTask) -> None:
    cell, instruction = host.cell, directive.instruction
    call = Call(turn.engine, turn.frame, cell, instruction.name)
    call.must_hop = True

    def answer(done: Future[Any]) -> None:
        value, error = done._outcomes[0]
        if error is None:
            data = {"result": value.value if type(value) is Result else value}
        else:
            data = {"error": as_error(f"action {call.name!r}", error).to_dict()}
        cell.enqueue(_traced(Signal(directive.reply, data), call))  # past the bound: it always comes back

    scene = Scene(state=host.record.state, agent_id=host.record.id)
    call.start(perform(call, instruction, {}, scene, {}, call.frame.deadline, direct=True)).add_done_callback(answer)


def _child_id(parent: Record, tag: str) -> str:
    return f"{parent.agent.name}/{parent.id}/{tag}"


def _spawn(host: AgentHost, directive: SpawnAgent) -> None:
    record, cell, tag = host.record, host.cell, directive.tag
    agent, child_id = record.directory.definition(directive.agent), _child_id(record, directive.tag)
    parent: AgentRef[Any] = cell.ref  # type: ignore[assignment]
    child = record.children[tag] = record.directory.ref(agent, child_id, directive.state, (parent, tag))

    def report(signal_type: str, **more: str) -> None:
        if cell.limit >= 0 and record.agent._accepts(signal_type):
            cell.enqueue(Signal(signal_type, {"tag": tag, "agent": agent.name, "id": child_id, **more}))

    def exited() -> None:
        record.children.pop(tag, None)
        reason = child._cell.reason
        if cell.status is lifecycle.RUNNING or isinstance(cell.reason, BaseException):  # else the parent is ending too
            report("tutela.child.exited", reason=reason if isinstance(reason, str) else summary(reason))

    report("tutela.child.started")
    lifecycle.on_burial(child._cell, cell, exited)
