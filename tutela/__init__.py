"""Supervised actors and agents for Python, with timeouts that really kill.

The names here are the public API. Every module below this one is private. Each name is imported at its first use, so
that neither a program nor its workers wait for parts that they do not need. Type checkers read `__init__.pyi`.
"""

import importlib

from tutela.core import implicit as _implicit

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "actors.actor": "Actor Exited",
    "actors.future": "Future",
    "actors.ref": "ActorRef",
    "agents.agent": "Agent",
    "agents.approval": "ApprovalRequest Suspend",
    "agents.directives": "Emit RunTask SpawnAgent Stop StopChild",
    "agents.state_directives": "DeletePath ReplaceState SetState",
    "durable.dead_letters": "DeadLetter",
    "agents.ref": "AgentRef",
    "agents.routes": "Plugin",
    "agents.strategy": "Direct Strategy",
    "core.errors": (
        "ActionError ActionTimeoutError ActorDeadError ChainInterruptedError ConfigurationError DeadlineError "
        "DeadlockError DefinitionWarning InvalidInputError InvalidOutputError MailboxFullError MemoryLimitError "
        "NoRouteError NotOwnerError RequestClosedError RestartLimitError RunBlockedError RunEndedError "
        "Snooze StorageError SuspendedError TaskCancelledError Timeout TransitionError TutelaError WorkerCrashedError "
        "WorkflowFailedError"
    ),
    "core.tree": "TreeNode",
    "core.signal": "Signal",
    "exec.action": "Action action",
    "exec.api": "run submit",
    "exec.context": "Context",
    "exec.result": "Directive Result",
    "exec.targets": "Chain Instruction",
    "exec.stream_reader": "Stream StreamEntry",
    "exec.streams": "Progress",
    "exec.task": "Task",
    "instance": "Instance",
    "queues.api": "enqueue enqueue_many",
    "queues.definition": "Queue Rate",
    "queues.handles": "QueuedTask QueueHandle TaskSnapshot TaskStatus",
    "queues.requests": "Enqueue",
    "schedules.specs": "Cron CronCancel Every Schedule",
    "supervision.backoff": "Backoff",
    "supervision.specs": "Child Supervisor",
    "supervision.supervisor": "SupervisorRef",
    "workflows.definitions.dataflow": "Dataflow Step",
    "workflows.functions.context": "WorkflowContext",
    "workflows.functions.definition": "workflow",
    "workflows.run": "Run",
    "workflows.definitions.state_machine": "Workflow",
    "workflows.definitions.parallel": "FanOut Map",
    "workflows.definitions.tasks": "Delegate",
    "workflows.definitions.waits": "Await Human Sleep",
    "workflows.snapshot": "RunSnapshot StepSnapshot",
    "workflows.status": "RunStatus StepStatus",
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

__all__ = sorted(_MODULES)


def _open_implicit_instance() -> object:
    from tutela.instance import implicit_runtime

    return implicit_runtime()


_implicit.register(_open_implicit_instance)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'tutela' has no attribute {name!r}")
    found = globals()[name] = getattr(importlib.import_module(f"tutela.{_MODULES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
