"""The API's routes. Their docstrings are the descriptions in the OpenAPI document.

A plain `def` may block, because FastAPI runs it on a thread. An `async def` must not.
"""

import asyncio
import contextlib
import functools
from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.convertors import PathConvertor, register_url_convertor

from tutela.core import checks
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.inspection import schemas
from tutela.inspection import streams as shown_streams
from tutela.inspection.errors import NotFoundError
from tutela.inspection.queues import describe_task
from tutela.inspection.view import View
from tutela.instance import Instance
from tutela.queues.handles import QueuedTask
from tutela.web import binding, entries, metrics, page
from tutela.web.bodies import read_body, read_model
from tutela.web.problems import Problem, json_response
from tutela.web.stream import EventStream, Streams
from tutela.workflows.run import Run
from tutela.workflows.status import RunStatus

_NO_NUL = r"^[^\x00]*$"
Limit = Annotated[int, Query(ge=1, le=500)]
Offset = Annotated[int, Query(ge=0, le=10**9)]
After = Annotated[str, Query(pattern=_NO_NUL, description="The `next` of the page before.")]
Search = Annotated[str, Query(pattern=_NO_NUL, description="Only ids that contain this text.")]
LastEntry = Annotated[int, Query(ge=0, le=10**18, description="The number of the last entry that the client has.")]
StreamFormat = Annotated[Literal["events", "json"], Query(description="`json` gives a page of what is there now.")]


class _StepPage(BaseModel):
    offset: Offset = 0
    limit: Limit = 500


class _AnyId(PathConvertor):
    regex = "(?s:.+)"  # An id may hold slashes and line breaks.


register_url_convertor("tutela_id", _AnyId())


class _DirectRoute(APIRoute):
    """A route that calls its function with the request alone. FastAPI's injection would cost more than a turn."""

    def get_route_handler(self) -> Callable[..., Any]:
        return self.endpoint


class Start(BaseModel):
    model_config = ConfigDict(extra="forbid")

    workflow: str
    params: dict[str, Any] | None = None
    id: str | None = None
    deadline: float | None = Field(None, ge=0, strict=True)
    mode: Literal["auto", "step"] = "auto"


class Answer(BaseModel):
    model_config = ConfigDict(extra="forbid")

    response: str
    data: Any = None
    by: str | None = None


def _request_docs(schemas: dict[str, Any], *in_path: str) -> dict[str, Any]:
    """Describe, for the OpenAPI document, the body and path parameters that a route parses by itself."""
    return {
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}} for name in in_path
        ],
        "requestBody": {"content": {media_type: {"schema": schema} for media_type, schema in schemas.items()}},
    }


_EVENT = {
    "type": "object",
    "required": ["type"],
    "properties": {"data": {}, **{name: {"type": "string"} for name in ("type", "id", "source", "subject", "time")}},
}
_SIGNALS = {binding.STRUCTURED: _EVENT, binding.BATCH: {"type": "array", "items": _EVENT}, "*/*": {}}


def add_agents(app: FastAPI, instance: Instance, view: View, max_body: int) -> None:
    """Add the routes that list, read and signal agents."""

    async def ask(name: str, agent_id: str, signal: Signal) -> Any:
        if (ref := view.agents.running(name, agent_id)) is None:  # Starting an agent may block on the store.
            ref = await asyncio.to_thread(lambda: instance.agent(name, agent_id))
        return await ref.ask(signal, block=False)

    async def signal_agent(request: Request) -> Response:
        """Send CloudEvents in structured, binary or batch mode. The answer is the agent's new state."""
        name, agent_id = request.path_params["agent"], _checked_id(request.path_params["id"])
        view.agents.check_known(name)
        given = await _read_signals(request, max_body)
        if isinstance(given, Signal):
            view.agents.check_data(name, given)
            return json_response(jsonable(await ask(name, agent_id, given)))
        for index, signal in enumerate(given):
            try:
                view.agents.check_data(name, signal)
            except TutelaError as error:
                raise Problem.of(error, index=index) from None
        state = None if given else await asyncio.to_thread(lambda: instance.agent(name, agent_id).state())
        for index, signal in enumerate(given):
            try:
                state = await ask(name, agent_id, signal)
            except TutelaError as error:
                raise Problem.of(error, index=index) from None
        return json_response(jsonable(state))

    app.router.add_api_route(
        "/agents/{agent}/{id:tutela_id}/signals",
        signal_agent,
        methods=["POST"],
        openapi_extra=_request_docs(_SIGNALS, "agent", "id"),
        route_class_override=_DirectRoute,
    )

    @app.get("/agents", response_model=schemas.Page[schemas.AgentSummary])
    def list_agents(agent: str = "", search: Search = "", after: After = "", limit: Limit = 50) -> Response:
        """Agents in memory or in the store, by name and id. None is woken."""
        return json_response(view.agents.page(agent, search, after, limit))

    @app.get("/agents/{agent}/{id:tutela_id}", response_model=schemas.AgentDetail)
    def read_agent(agent: str, id: str) -> Response:
        """One agent, with its whole state. It is neither started nor woken."""
        return json_response(view.agents.detail(agent, _checked_id(id)))


def add_runs(app: FastAPI, instance: Instance, view: View, max_body: int) -> None:
    """Add the routes for workflows, runs and approvals."""

    def steer(run_id: str, *signals: Signal) -> Response:
        """Send signals to a run, and answer with the run as it then is."""
        for signal in signals:
            view.runs.get(_checked_id(run_id)).send(signal)
        return read_run(run_id)

    post = functools.partial(app.post, response_model=schemas.RunDetail)

    @app.get("/workflows", response_model=list[schemas.WorkflowSummary])
    def list_workflows() -> Response:
        """The workflows and dataflows that can be started."""
        return json_response(view.runs.workflows())

    @app.get("/runs", response_model=schemas.Page[schemas.RunSummary])
    def list_runs(
        status: RunStatus | None = None, search: Search = "", after: After = "", limit: Limit = 50
    ) -> Response:
        """Runs by falling id."""
        return json_response(view.runs.page(status and status.value, search, after, limit))

    @post("/runs", status_code=201, openapi_extra=_request_docs({"application/json": Start.model_json_schema()}))
    async def start_run(request: Request) -> Response:
        """Start a run. The same id gives the same run."""
        start = await read_model(request, max_body, Start)
        given_id = None if start.id is None else _checked_id(start.id)

        def begin() -> Response:
            workflow = view.runs.workflow(start.workflow)
            run = instance.start(workflow, start.params, id=given_id, deadline=start.deadline, mode=start.mode)
            return json_response(view.runs.detail(run.id, 0, 500), 201)

        return await asyncio.to_thread(begin)

    @post("/runs/{id:tutela_id}/step")
    def step_run(id: str) -> Response:
        """Release the steps that are held."""
        return steer(id, Signal("run.step"))

    @post("/runs/{id:tutela_id}/pause")
    def pause_run(id: str) -> Response:
        """Hold each step that becomes ready from now on."""
        return steer(id, Signal("run.set_mode", {"mode": "step"}))

    @post("/runs/{id:tutela_id}/resume")
    def resume_run(id: str) -> Response:
        """Release the steps that are held, and hold no more."""
        return steer(id, Signal("run.resume"))

    @post("/runs/{id:tutela_id}/cancel")
    def cancel_run(id: str) -> Response:
        """Kill the running steps and close the open requests. A saga then unwinds."""
        return steer(id, Signal("run.cancel"))

    @post("/runs/{id:tutela_id}/retry")
    def retry_run(id: str) -> Response:
        """Go on with a run that failed, timed out or was cancelled."""
        return steer(id, Signal("run.retry"))

    @post("/runs/{id:tutela_id}/retry_undo")
    def retry_undos(id: str) -> Response:
        """Run again the undos that failed."""
        return steer(id, Signal("run.retry_undo"))

    @post("/runs/{id:tutela_id}/signals", openapi_extra=_request_docs({binding.STRUCTURED: _EVENT, "*/*": {}}))
    async def signal_run(id: str, request: Request) -> Response:
        """Send one CloudEvent that an `Await` waits for, or `run.feed` with one more input."""
        if not isinstance(signal := await _read_signals(request, max_body), Signal):
            raise Problem(400, "a run takes one signal to a request, not a batch")
        return await asyncio.to_thread(steer, id, signal)

    @post(
        "/runs/{id:tutela_id}/approvals/{request_id}",
        openapi_extra=_request_docs({"application/json": Answer.model_json_schema()}),
    )
    async def respond(id: str, request_id: str, request: Request) -> Response:
        """Answer an approval request."""
        answer = await read_model(request, max_body, Answer)
        return await asyncio.to_thread(steer, id, Signal("run.respond", {"request_id": request_id, **dict(answer)}))

    @app.get("/runs/{id:tutela_id}", response_model=schemas.RunDetail)
    def read_run(id: str, offset: Offset = 0, limit: Limit = 500) -> Response:
        """One run, with its graph. `offset` and `limit` page its steps."""
        return json_response(view.runs.detail(_checked_id(id), offset, limit))

    @app.get("/approvals", response_model=schemas.Page[schemas.Approval])
    def list_approvals(after: After = "", limit: Limit = 50) -> Response:
        """The open approval requests of up to `limit` runs."""
        return json_response(view.runs.approvals(after, limit))


def add_streams(app: FastAPI, view: View, streams: Streams) -> None:
    """Add the routes for streams and queues. They must come before those for runs, whose ids may hold slashes."""
    get_stream = functools.partial(
        app.get, response_model=schemas.Page[schemas.Entry], responses={200: {"content": {"text/event-stream": {}}}}
    )

    def answer(work: Run[Any] | QueuedTask[Any], request: Request, after: int, format: str) -> Response:
        if format == "json":
            return json_response(shown_streams.page(work.stream(after=after)))
        return EventStream(streams, functools.partial(entries.follow, work, entries.resume_after(request, after)))

    @get_stream("/runs/{id:tutela_id}/stream")
    def read_run_stream(id: str, request: Request, after: LastEntry = 0, format: StreamFormat = "events") -> Response:
        """What the run's steps stream, as server-sent events until it ends. `Last-Event-ID` wins over `after`."""
        run = None
        if not request.scope.get("raw_path", b"").lower().endswith(b"%2fstream"):
            with contextlib.suppress(NotFoundError):
                run = view.runs.get(_checked_id(id))
        if run is not None:
            return answer(run, request, after, format)
        try:  # The path may name a run whose id ends in "/stream".
            paging = _StepPage.model_validate(dict(request.query_params))
            return json_response(view.runs.detail(_checked_id(f"{id}/stream"), paging.offset, paging.limit))
        except ValidationError as error:
            raise RequestValidationError(error.errors()) from None
        except NotFoundError:
            raise NotFoundError(f"there is no run {brief(id)} or {brief(f'{id}/stream')}") from None

    @app.get("/queues", response_model=list[schemas.QueueSummary])
    def list_queues() -> Response:
        """The queues that this process works or the store has tasks for, with their counts by status."""
        return json_response(view.queues.summaries())

    @app.get("/tasks/{id}", response_model=schemas.TaskDetail)
    def read_task(id: str) -> Response:
        """One queued task, with its progress, and its result or errors."""
        return json_response(describe_task(view.queues.task(_checked_id(id)).snapshot()))

    @get_stream("/tasks/{id}/stream")
    def read_task_stream(id: str, request: Request, after: LastEntry = 0, format: StreamFormat = "events") -> Response:
        """What a queued task streams, as server-sent events until it ends. `Last-Event-ID` wins over `after`."""
        return answer(view.queues.task(_checked_id(id)), request, after, format)


def add_instance(app: FastAPI, view: View, streams: Streams) -> None:
    """Add the dashboard, and the routes that monitor the whole instance."""

    @app.get("/", include_in_schema=False)
    async def dashboard() -> Response:
        return page.dashboard()

    @app.api_route("/healthz", methods=["HEAD"], include_in_schema=False)
    @app.get("/healthz")
    async def health() -> Response:
        """Answer 200 while the instance takes work, and 503 otherwise. It needs no token, so it tells nothing more."""
        if not view.is_healthy():
            raise Problem(503, "the instance takes no work")
        return json_response({"status": "ok"})

    @app.get("/overview", response_model=schemas.Overview)
    def overview(since: float = 0) -> Response:
        """Counts, and a sample for each second after `since`, for up to five minutes back."""
        return json_response(view.overview(since))

    @app.get("/tree", response_model=schemas.Node)
    def tree(
        path: str = "",
        depth: Annotated[int, Query(ge=0, le=20)] = 6,
        offset: Offset = 0,
        limit: Limit = 50,
        order: schemas.TreeOrder = "start",
    ) -> Response:
        """The tree below `path`, with up to `limit` children for each node. `offset` pages those of the top one."""
        return json_response(view.tree.below(path, depth, offset, limit, order))

    @app.get("/failures", response_model=schemas.Page[schemas.Failure])
    def list_failures(after: Offset = 0, limit: Limit = 50) -> Response:
        """The latest failures, newest first."""
        return json_response(view.monitor.failures(after, limit))

    @app.get("/events", response_class=Response, responses={200: {"content": {"text/event-stream": {}}}})
    async def events(pattern: str = "**") -> Response:
        """The signals on the bus, as server-sent events whose data is a CloudEvent."""
        try:
            return EventStream(streams, functools.partial(streams.follow_bus, Pattern(pattern)))
        except ConfigurationError as error:
            raise Problem.of(error, 400) from None

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    def read_metrics() -> Response:
        """The metrics, in Prometheus's text format."""
        return Response(metrics.exposition(view.overview(0), view.tree.workers()), media_type=metrics.CONTENT_TYPE)


async def _read_signals(request: Request, max_body: int) -> Signal | list[Signal]:
    return await read_body(request, max_body, functools.partial(binding.read_signals, request.scope["headers"]))


def _checked_id(given: str) -> str:
    try:
        return checks.identifier("an id", given)
    except ConfigurationError as error:
        raise Problem.of(error, 400) from None
