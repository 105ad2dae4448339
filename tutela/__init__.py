"""Supervised actors and agents for Python, with timeouts that really kill.

The names here are the public API. Every module below this one is private.
"""

from tutela.actors.actor import Actor
from tutela.actors.future import Future
from tutela.actors.messages import Exited
from tutela.actors.ref import ActorRef
from tutela.agents.agent import Agent
from tutela.agents.directives import DeletePath, Emit, ReplaceState, RunTask, SetState, SpawnAgent, Stop, StopChild
from tutela.agents.ref import AgentRef
from tutela.agents.routes import Plugin
from tutela.agents.strategy import Direct, Strategy
from tutela.core.errors import (
    ActionError,
    ActionTimeoutError,
    ActorDeadError,
    ChainInterruptedError,
    ConfigurationError,
    DeadlockError,
    InvalidInputError,
    InvalidOutputError,
    MailboxFullError,
    NoRouteError,
    NotOwnerError,
    RestartLimitError,
    StorageError,
    TaskCancelledError,
    Timeout,
    TutelaError,
    WorkerCrashedError,
)
from tutela.core.node import TreeNode
from tutela.core.signal import Signal
from tutela.exec.action import Action, action
from tutela.exec.context import Context
from tutela.exec.result import Directive, Result
from tutela.exec.targets import Chain, Instruction
from tutela.exec.task import Task
from tutela.instance import Instance, run, submit
from tutela.schedules.specs import Cron, CronCancel, Every, Schedule
from tutela.supervision.backoff import Backoff
from tutela.supervision.specs import Child, Supervisor
from tutela.supervision.supervisor import SupervisorRef

__version__ = "0.1.0"

__all__ = [
    "Action",
    "ActionError",
    "ActionTimeoutError",
    "Actor",
    "ActorDeadError",
    "ActorRef",
    "Agent",
    "AgentRef",
    "Backoff",
    "Chain",
    "ChainInterruptedError",
    "Child",
    "ConfigurationError",
    "Context",
    "Cron",
    "CronCancel",
    "DeadlockError",
    "DeletePath",
    "Direct",
    "Directive",
    "Emit",
    "Every",
    "Exited",
    "Future",
    "Instance",
    "Instruction",
    "InvalidInputError",
    "InvalidOutputError",
    "MailboxFullError",
    "NoRouteError",
    "NotOwnerError",
    "Plugin",
    "ReplaceState",
    "RestartLimitError",
    "Result",
    "RunTask",
    "Schedule",
    "SetState",
    "Signal",
    "SpawnAgent",
    "Stop",
    "StopChild",
    "StorageError",
    "Strategy",
    "Supervisor",
    "SupervisorRef",
    "Task",
    "TaskCancelledError",
    "Timeout",
    "TreeNode",
    "TutelaError",
    "WorkerCrashedError",
    "action",
    "run",
    "submit",
]
