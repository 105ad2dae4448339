"""Supervised actors and agents for Python, with timeouts that really kill.

The names here are the public API. Every module below this one is private.
"""

from tutela.actors.actor import Actor
from tutela.actors.future import Future
from tutela.actors.messages import Exited
from tutela.actors.ref import ActorRef
from tutela.agents.agent import Agent
from tutela.agents.approval import ApprovalRequest, Suspend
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
    DeadlineError,
    DeadlockError,
    DefinitionWarning,
    InvalidInputError,
    InvalidOutputError,
    MailboxFullError,
    MemoryLimitError,
    NoRouteError,
    NotOwnerError,
    RequestClosedError,
    RestartLimitError,
    RunBlockedError,
    RunEndedError,
    StorageError,
    SuspendedError,
    TaskCancelledError,
    Timeout,
    TransitionError,
    TutelaError,
    WorkerCrashedError,
    WorkflowFailedError,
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
from tutela.workflows.dataflow import Dataflow, Step
from tutela.workflows.handle import Run
from tutela.workflows.machine import Workflow
from tutela.workflows.nodes.parallel import FanOut, Map
from tutela.workflows.nodes.tasks import Delegate
from tutela.workflows.nodes.waits import Await, Human
from tutela.workflows.snapshot import RunSnapshot, StepSnapshot
from tutela.workflows.status import RunStatus, StepStatus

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
    "ApprovalRequest",
    "Await",
    "Backoff",
    "Chain",
    "ChainInterruptedError",
    "Child",
    "ConfigurationError",
    "Context",
    "Cron",
    "CronCancel",
    "Dataflow",
    "DeadlineError",
    "DeadlockError",
    "DefinitionWarning",
    "Delegate",
    "DeletePath",
    "Direct",
    "Directive",
    "Emit",
    "Every",
    "Exited",
    "FanOut",
    "Future",
    "Human",
    "Instance",
    "Instruction",
    "InvalidInputError",
    "InvalidOutputError",
    "MailboxFullError",
    "Map",
    "MemoryLimitError",
    "NoRouteError",
    "NotOwnerError",
    "Plugin",
    "ReplaceState",
    "RequestClosedError",
    "RestartLimitError",
    "Result",
    "Run",
    "RunBlockedError",
    "RunEndedError",
    "RunSnapshot",
    "RunStatus",
    "RunTask",
    "Schedule",
    "SetState",
    "Signal",
    "SpawnAgent",
    "Step",
    "StepSnapshot",
    "StepStatus",
    "Stop",
    "StopChild",
    "StorageError",
    "Strategy",
    "Supervisor",
    "SupervisorRef",
    "Suspend",
    "SuspendedError",
    "Task",
    "TaskCancelledError",
    "Timeout",
    "TransitionError",
    "TreeNode",
    "TutelaError",
    "WorkerCrashedError",
    "Workflow",
    "WorkflowFailedError",
    "action",
    "run",
    "submit",
]
