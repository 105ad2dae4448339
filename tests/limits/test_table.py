"""The figures in docs/limits.md are those in the source."""

import inspect
import re
import sys
from pathlib import Path
from typing import get_args

from tutela import Actor, Instance, Supervisor, Workflow, workflow
from tutela.actors import dispatcher, lifecycle
from tutela.agents import planner
from tutela.ai import orchestrator, tools
from tutela.cli.signal_file import parse, send
from tutela.cluster import client_role, node, router, session
from tutela.core import checks, codec, signal
from tutela.durable import deliveries, forwarding
from tutela.exec import engine, failures, pipeline, streams
from tutela.exec.pool import async_monitor, monitor, output
from tutela.inspection import monitor as web_monitor
from tutela.inspection import runs as shown_runs
from tutela.inspection import subscription, tree
from tutela.queues import capacity, claimed, definition, intake, requests, service
from tutela.queues.sql import inserting
from tutela.schedules import dialect, specs, timing
from tutela.storage import leases, store
from tutela.storage.backends import postgres, sqlite
from tutela.supervision import children
from tutela.web import bodies, create_app, routes, stream
from tutela.workflows.definitions import parallel
from tutela.workflows.engine import run_state, signals, waits
from tutela.workflows.runtime import commands, finished, function_runner, queries

MIB, YEAR = 2**20, 365 * 86_400


def default(function, option):
    return inspect.signature(function).parameters[option].default


FIGURES = {
    "A message to or from a worker, or a stored record": [codec.MAX_BYTES / MIB],
    "Nesting in such a value": [codec.MAX_DEPTH],
    "A name, an agent's or a run's id, a pattern": [checks.MAX_NAME_LENGTH],
    "A timeout, deadline or delay": [checks.MAX_SECONDS / YEAR],
    "A signal's `type`": [checks.MAX_NAME_LENGTH],
    "Any other attribute or extension": [signal.MAX_ATTRIBUTE_LENGTH],
    "A whole number as an extension": [signal.MAX_INTEGER.bit_length() + 1],
    "Nesting in `Signal.from_json`": [codec.MAX_DEPTH],
    "A whole number in JSON": [sys.int_info.default_max_str_digits],
    "A mailbox (`mailbox_size`)": [Actor.mailbox_size],
    "A sender's wait for room (`send_timeout`)": [Actor.send_timeout],
    "Restarts (`max_restarts`, `within`)": [Supervisor().max_restarts, Supervisor().within],
    "Depth of the supervision tree": [children.MAX_DEPTH],
    "One agent's pending `Schedule`s and `RunTask`s": [planner.MAX_PENDING],
    "Handlers that block at once": [dispatcher.MAX_THREADS],
    "Unanswered signals to one agent in another process": [forwarding.MAX_UNANSWERED],
    "One attempt (`timeout`)": [default(Instance, "default_timeout")],
    "Workers (`max_workers`)": [default(Instance, "max_workers")],
    "`async` actions on one worker": [async_monitor.MAX_SLOTS],
    "An instance's unfinished tasks": [engine.MAX_TASKS],
    "Calls within calls": [pipeline.MAX_DEPTH],
    "Importing an action in a worker": [monitor.LOAD_LIMIT],
    "A worker's prints and log records on their way to the host": [
        output._MAX_BACKLOG,
        output._MAX_BACKLOG_BYTES / MIB,
    ],
    "A worker's traceback": [failures._MAX_TRACEBACK],
    "An item given to `ctx.stream`": [streams.MAX_ITEM_BYTES / MIB],
    "The stream of a task or run": [streams.MAX_STREAM_BYTES / MIB, streams.ENTRY_OVERHEAD],
    "The message of `ctx.progress`": [streams.MAX_MESSAGE],
    "A queue's name": [definition.MAX_NAME_BYTES],
    "A task's `priority`": [requests.MAX_PRIORITY],
    "Tasks of one queue that a process holds": [capacity.MAX_HELD, capacity.MAX_CLAIMED_BYTES / MIB],
    "Putting a task off by `debounce`": [inserting.DEBOUNCE_LIMIT],
    "Errors that a task keeps": [claimed.KEPT_ERRORS],
    "A cancel's wait for the kill": [service.CANCEL_WAIT],
    "Waiting for another transaction with the same `unique`": [intake.UNIQUE_WAIT],
    "A cron expression": [dialect.MAX_LENGTH],
    "The interval of `Every`": [specs.MIN_INTERVAL, checks.MAX_SECONDS / YEAR],
    "Lateness of a tick": [timing.MAX_LATENESS],
    "Workflows, fan-outs, chains and instructions within one another": [checks.MAX_NESTING],
    "Steps of a state machine or a function (`max_steps`)": [default(Workflow, "max_steps")],
    "A run's unfinished inputs": [signals.MAX_INPUTS],
    "A run's early signals of one type, and their types": [waits.MAX_BUFFERED_SIGNALS],
    "A `Map`'s actions at once (`max_concurrency`)": [parallel._TASKS_AT_ONCE],
    "History of a dataflow's earlier inputs": [run_state.KEPT_HISTORY],
    "Finished runs, with no storage": [finished.KEPT_RUNS],
    "Waiting for SQLite's write lock": [sqlite.BUSY_TIMEOUT],
    "SQLite's write-ahead log, between large commits": [sqlite.KEPT_LOG / MIB],
    "One PostgreSQL statement": [postgres.STATEMENT_TIMEOUT],
    "A store that does not answer": [store._SILENCE_LIMIT],
    "Hosts that die in the turns of one stored signal": [deliveries.MAX_DELIVERIES],
    "A silent store, after `close`'s timeout": [store._CLOSE_LIMIT],
    "A lease that is not renewed": [leases.LEASE_SECONDS],
    "A client's unanswered signals for one agent": [2 * client_role._HALF_WINDOW],
    "Events that a client is behind a node": [session._MAX_BACKLOG],
    "Streamed items that a client is behind a node": [session._MAX_ITEM_BACKLOG],
    "Waiting while no node can be reached": [router.WAIT_LIMIT],
    "A client that is silent": [node._ABANDONED_AFTER],
    "One record of a signals file": [parse.MAX_RECORD],
    "Signals read ahead of their turns": [send.MAX_IN_FLIGHT, send.MAX_CHARACTERS_IN_FLIGHT],
    "A request's body (`max_body`)": [default(create_app, "max_body") / MIB],
    "Nesting in a JSON body": [bodies.MAX_DEPTH],
    "A page of a listing": [get_args(routes.Limit)[1].metadata[1].le],
    "Open event streams": [stream.MAX_STREAMS],
    "Events that a stream's reader is behind": [subscription.BACKLOG],
    "Nodes in one answer about the tree": [tree.MAX_NODES],
    "Steps in a drawn graph": [shown_runs.MAX_GRAPH],
    "A `Sleep`": [checks.MAX_SECONDS / YEAR],
    "A cancelled [async handler](actors.md#async-actors)'s clean-up": [lifecycle._CANCEL_GRACE],
    "Signals that a run remembers by id and source": [commands.REMEMBERED_SIGNALS],
    "A workflow function that neither asks for a step nor waits on one (`timeout`)": [default(workflow, "timeout")],
    "Deaths of a function's worker with no step finished in between": [function_runner.MAX_CRASHES],
    "A waiting function stays loaded": [
        function_runner._LINGER,
        function_runner._LINGER_PER_STEP * 1000,
        function_runner._LINGER_FOR_TASKS,
    ],
    "Model requests in one run (`max_requests`)": [default(orchestrator.Orchestrator, "max_requests")],
    "A conversation's name": [orchestrator.MAX_CONVERSATION_NAME],
    "A tool's error as the model gets it; arguments in an approval's `prompt`": [tools._MAX_SHOWN],
    "Recent failures": [web_monitor.KEPT_FAILURES],
}


def test_each_row_has_the_figures_of_the_source():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    rows = re.findall(r"^\| ([^|]+) \| (\d[^|]*) \|", page, re.MULTILINE)
    figures = {
        what: [float(each) for each in re.findall(r"(?<![-\d.])[\d.]+", limit.replace(",", ""))] for what, limit in rows
    }
    assert figures == FIGURES
    assert f"above {queries.MAX_INPUTS_IN_FLIGHT}, `feed`" in page
