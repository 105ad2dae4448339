"""The records that the view returns. They are also the schemas of the HTTP API's OpenAPI document."""

from typing import Any, Generic, Literal, TypeVar

from typing_extensions import TypedDict

T = TypeVar("T")

TreeOrder = Literal["start", "mailbox", "restarts"]


class Page(TypedDict, Generic[T]):
    """One page of a listing. To read on, pass `next` as `after`. It is null on the last page."""

    items: list[T]
    next: str | None


class Error(TypedDict):
    """An error that Tutela or an action raised."""

    type: str
    message: str
    details: dict[str, Any]


class Node(TypedDict):
    """A node of the supervision tree.

    `cpu` is a percentage of one core and `memory` is in bytes. `children` may hold fewer than `child_count`.
    """

    name: str
    path: str
    kind: str
    status: str
    restarts: int
    mailbox: int
    pid: int | None
    cpu: float | None
    memory: int | None
    child_count: int
    children: list["Node"]


class Job(TypedDict):
    """A recurring schedule of an agent. `next_at` is null if its next tick is not known."""

    job_id: str
    scope: str
    schedule: str
    next_at: str | None


class _AgentFacts(TypedDict):
    agent: str
    id: str
    status: str
    mailbox: int
    restarts: int
    jobs: list[Job]
    error: Error | None


class AgentSummary(_AgentFacts):
    """An agent in a listing.

    `preview` is the start of its state, as text. `error` says why a stored record cannot be read.
    """

    preview: str


class AgentDetail(_AgentFacts):
    """An agent with its whole state. `error` says why a stored record cannot be read."""

    state: Any


class RunSummary(TypedDict):
    """A run in a listing. `started_at` is null for a run that is only in the store."""

    id: str
    workflow: str
    status: str
    undo_failed: bool
    started_at: str | None


class Graph(TypedDict):
    """A workflow's graph. A node is a name and a kind, the initial one first. An arrow is a start, label and end."""

    nodes: list[tuple[str, str]]
    arrows: list[tuple[str, str, str]]


class Approval(TypedDict):
    """An open approval request.

    `agent` is set if the workflow is an agent's strategy: answer with a `run.respond` signal to that agent.
    """

    id: str
    run_id: str
    workflow: str
    agent: str | None
    step: str | None
    prompt: str
    description: str
    allowed_responses: list[str]
    response_schema: dict[str, Any] | None
    context: dict[str, Any]
    timeout: float | None
    timeout_outcome: str
    expires_at: str | None


class Progress(TypedDict):
    """What an action last reported about how far it has come."""

    done: float
    total: float | None
    message: str


class Entry(TypedDict):
    """One item that an action has streamed. `number` is its place in the stream, and `step` is null for a task."""

    data: Any
    step: str | None
    attempt: int
    number: int


class QueueSummary(TypedDict):
    """A queue, with the number of its tasks for each status."""

    name: str
    paused: bool
    counts: dict[str, int]


class TaskDetail(TypedDict):
    """A queued task. `errors` has one for each attempt that did not succeed."""

    id: str
    queue: str
    action: str
    status: str
    params: dict[str, Any] | None
    result: Any
    attempts: int
    errors: list[Error]
    progress: Progress | None
    priority: int
    key: str | None
    unique: str | None
    unknown_action: bool
    created_at: str
    run_at: str
    started_at: str | None
    finished_at: str | None


class Step(TypedDict):
    """One execution of a node in a run."""

    name: str
    status: str
    action: str
    outcome: str | None
    input: Any
    output: Any
    error: Error | None
    started_at: str | None
    finished_at: str | None
    waiting_for: list[str]
    id: int
    sources: list[int]
    answered_by: str | None
    answered_at: str | None
    attempts: int
    retry_at: str | None
    progress: Progress | None


class RunDetail(TypedDict):
    """A run with its steps.

    `steps` is one page of `step_count`, and `history` holds the latest entries. A very large graph is null.
    """

    id: str
    workflow: str
    status: str
    done: bool
    mode: str
    current: str | None
    trace_id: str
    running: int
    queued: int
    held: int
    productions: int
    input: Any
    started_at: str | None
    finished_at: str | None
    undo_failed: bool
    result: Any
    error: Error | None
    requests: list[Approval]
    step_count: int
    steps: dict[str, Step]
    history: list[Step]
    graph: Graph | None


class WorkflowSummary(TypedDict):
    """A workflow or dataflow that can be started. Of several versions, it is the highest."""

    name: str
    kind: str
    description: str
    input_schema: dict[str, Any] | None


class Failure(TypedDict):
    """A recent failure. `kind` is action, agent, actor, run or dead_letter. `about` names what failed."""

    number: int
    time: float
    kind: str
    about: dict[str, str]
    error: Error
    traceback: str | None


class Sample(TypedDict):
    """Rates per second, over the second that ended at `time`."""

    time: float
    turns: float
    attempts: float
    failures: float


class Overview(TypedDict):
    """An instance's totals. `agents` is counted by name, `runs` and `workers` by status, and `failures` by kind."""

    name: str
    status: str
    storage_error: str | None
    time: float
    turns: int
    attempts: int
    failures: dict[str, int]
    agents: dict[str, int]
    runs: dict[str, int]
    approvals: int
    workers: dict[str, int]
    queued: int
    queues: list[QueueSummary]
    cpu: float
    memory: int
    samples: list[Sample]
