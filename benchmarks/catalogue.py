"""The list of cases, with their contenders and Tutela's targets.

A new peer is a context manager in `libraries/` and a `Contender` here.
A new case is a function in `cases/` and a `Case`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from benchmarks import figures
from benchmarks.case import POSTGRESQL, TUTELA, Case, Contender, Target
from benchmarks.cases import history, language_models, web
from benchmarks.figures import COST, MIB, RATE

T = TypeVar("T", Case, Contender)

TENTH = "a tenth the size"
GROWTH, FLAT = 1.5, 1.2


def _library(name: str) -> str:
    return f"benchmarks.libraries.{name}"


def _measure(name: str) -> str:
    return f"benchmarks.cases.{name}"


def _tutela(library: str) -> Contender:
    return Contender(TUTELA, _library(library))


def _pykka(share: float) -> Contender:
    return Contender("pykka", _library("actors:pykka"), ("pykka",), share)


def _floor(name: str, library: str, share: float = 1) -> Contender:
    return Contender(name, _library(library), share=share, measure="benchmarks.figures:round_trips", peer=False)


def _pools(prefix: str = "") -> tuple[Contender, ...]:
    return (
        _tutela(f"pools:{prefix}tutela"),
        Contender("Pebble", _library(f"pools:{prefix}pebble"), ("pebble",)),
        Contender("loky", _library(f"pools:{prefix}loky"), ("loky",)),
        Contender("ProcessPoolExecutor", _library(f"pools:{prefix}executor")),
    )


def _langgraph(library: str, share: float, *packages: str) -> Contender:
    return Contender("LangGraph", _library(f"workflows:{library}"), ("langgraph", *packages), share)


def _durable_engines(share: float) -> tuple[Contender, ...]:
    return (
        _tutela("workflows:durable_tutela"),
        _langgraph("durable_langgraph", share, "langgraph-checkpoint-sqlite"),
        Contender("DBOS", _library("workflows:dbos"), ("dbos",), share, rounds=1),
    )


def _function_engines(share: float) -> tuple[Contender, ...]:
    return _tutela("workflows:tutela_function"), _durable_engines(share)[-1]


def _ray(library: str, share: float = 1, measure: str | None = None) -> Contender:
    return Contender("Ray", _library(library), ("ray",), share, measure, rounds=1)


def _named_only(case: Case) -> Case:
    return replace(case, rounds=1, only_if_named=True)


def _once(slow: T) -> T:
    return replace(slow, rounds=1)


def _rounds(rounds: int, case: Case) -> Case:
    """Give more rounds to a case whose figure varies enough to fall on either side of its target."""
    return replace(case, rounds=rounds)


def _echo(name: str, what: str, measure: str, size: int, *targets: Target, packages: tuple[str, ...] = ()) -> Case:
    contenders = (replace(POOL, packages=packages), replace(PEBBLE, packages=("pebble", *packages), share=0.5))
    case = _case(name, f"echo {what} through a worker", f"values:{measure}", size, contenders, *targets)
    return case if targets else _once(case)


def _rate(against: str, needed: float, goal: float | None = None) -> Target:
    return Target(RATE, needed, goal, (against,))


def _case(name: str, title: str, measure: str, size: int, contenders: tuple[Contender, ...], *targets: Target) -> Case:
    return Case(name, title, _measure(measure), size, contenders, targets)


def _growth(
    name: str, title: str, measure: str, size: int, tutela: Contender, *targets: Target, rounds: int = 1
) -> Case:
    contenders = (tutela, replace(tutela, name=TENTH, share=0.1, peer=False))
    return Case(name, title, _measure(measure), size, contenders, (_within(COST, GROWTH), *targets), rounds)


def _large_state(name: str, title: str, measure: str, size: int, *bounds: float) -> Case:
    """Return a case that compares a turn beside `size` models with the same turn beside none."""
    empty = replace(SQLITE, name="empty state", measure=_measure(f"large_state:{measure}_empty"), peer=False)
    targets = [Target(COST, bounds[0], bounds[1], (empty.name,))] if bounds else []
    return _case(name, title, f"large_state:{measure}", size, (SQLITE, empty), *targets)


def _within(figure: str, factor: float) -> Target:
    return Target(figure, factor, against=(TENTH,))


ACTORS, MEMORY, SQLITE = _tutela("actors:tutela"), _tutela("instances:in_memory"), _tutela("instances:on_sqlite")
NO_INSTANCE = Contender(TUTELA, "contextlib:nullcontext")
POOL, PEBBLE, *OTHER_POOLS = _pools()
WITH_A_MODEL = Contender("with a pydantic model", _library("pools:cold_tutela_with_a_model"), peer=False)
RAY_ACTOR = _ray("rays:actor", 0.5, "benchmarks.figures:round_trips")
CLUSTER = Contender(TUTELA, _library("clusters:tutela"), ("ray", POSTGRESQL))
POSTGRES = Contender(TUTELA, _library("clusters:postgres"), (POSTGRESQL,))
WEB = ("fastapi", "uvicorn", "prometheus-client")
EMPTY_ROUTE = "empty FastAPI route"
HTTP = (
    Contender(TUTELA, _measure("web:tutela_route"), WEB),
    Contender(EMPTY_ROUTE, _measure("web:empty_route"), WEB, peer=False),
)
QUEUE_ON_SQLITE = (
    _tutela("queues.with_tutela:on_store"),
    Contender("Huey", _library("queues.with_huey:on_sqlite"), ("huey",)),
)
QUEUE_ON_POSTGRES = (
    replace(POSTGRES, library=_library("queues.with_tutela:on_postgres")),
    Contender("PgQueuer", _library("queues.with_pgqueuer:on_postgres"), ("pgqueuer", "asyncpg", POSTGRESQL)),
)
BACKLOGS = (
    ("ready", "all_ready", "ready"),
    ("held", "held_by_a_key", "held by their key's limit"),
    ("delayed", "not_yet_due", "not yet due"),
)
AGENT_LOOP = Contender(TUTELA, _library("language_models:tutela"), ("pydantic-ai-slim",))
AGENT_LOOPS = (
    AGENT_LOOP,
    replace(AGENT_LOOP, name=TENTH, share=0.1, peer=False),
    Contender("DBOS", _library("language_models:dbos"), ("pydantic-ai-slim", "dbos")),
    replace(
        AGENT_LOOP,
        name="Pydantic AI alone",
        library=_library("language_models:alone"),
        measure=_measure("language_models:plain_rounds"),
        peer=False,
    ),
)

# fmt: off
CASES = (
    _case("tell", "`tell` to one actor", "actors:tell", 300_000,
          (ACTORS, _pykka(1 / 3)), _rate("pykka", 4, 8)),
    _case("ring", "hops round a ring of 100 actors", "actors:ring", 200_000,
          (ACTORS, _pykka(0.1)), _rate("pykka", 12, 30)),
    _rounds(7, _case("ask", "`ask` from an outside thread", "actors:ask", 5_000,
                     (ACTORS, _pykka(1)), _rate("pykka", 1.1, 3))),
    _case("ask-between", "`ask` from one actor to another", "actors:ask_between", 25_000,
          (ACTORS, _pykka(0.2)), _rate("pykka", 5, 20)),
    _case("spawn", "spawn a supervised actor", "actors:spawn", 20_000,
          (ACTORS, _pykka(0.1)), _rate("pykka", 15, 50)),
    _case("idle-memory", "memory of an idle actor", "actors:idle_memory", 10_000,
          (ACTORS, _pykka(0.1)), Target(figures.KIB_EACH, 3, 1.5)),
    _case("async-ask", "awaited `ask` to an async actor on the same loop", "async_actors:awaited_ask", 10_000,
          (_tutela("async_actors:tutela"), Contender("xoscar", _library("async_actors:xoscar"), ("xoscar",))),
          _rate("xoscar", 2, 5)),
    _case("async-memory", "memory of an idle async actor", "async_actors:idle_memory", 10_000,
          (ACTORS, replace(ACTORS, name="a plain actor", measure=_measure("actors:idle_memory"), peer=False)),
          Target(figures.KIB_EACH, 2, against=("a plain actor",))),
    _case("quiet-actor", "`ask` to a quiet actor while another is flooded", "actors:quiet_beside_flood", 100,
          (ACTORS, _pykka(1))),

    _case("action", "action in a worker, one at a time", "workers:one_at_a_time", 2_000,
          (POOL, PEBBLE, *map(_once, OTHER_POOLS), _floor("bare socket", "floors:bare_socket")),
          Target(RATE, 2, 4, ("Pebble", "loky", "ProcessPoolExecutor"))),
    _rounds(7, _case("action-batch", "action in a worker, 5,000 submitted at once", "workers:all_at_once", 5_000,
                     (POOL, PEBBLE, *map(_once, OTHER_POOLS)), _rate("Pebble", 2, 5))),
    _case("action-cpu", "processor time of a call in a worker, 1 ms apart", "values:paced_calls", 1_000,
          (POOL, PEBBLE), Target(figures.CPU_COST, 1, 0.5, ("Pebble",))),
    _rounds(5, _echo("echo-dicts", "1,000 dicts", "dicts", 400, _rate("Pebble", 0.9, 1.2))),
    _echo("echo-models", "1,000 models", "models", 80, _rate("Pebble", 1, 3)),
    _echo("echo-array", "a 40 MB NumPy array", "array", 8, _rate("Pebble", 4, 10), packages=("numpy",)),
    _echo("echo-bytes", "10 MB of bytes", "ten_megabytes", 24, _rate("Pebble", 3, 6)),
    _echo("echo-typed-dicts", "1,000 dicts, validated both ways,", "annotated_dicts", 400),
    _echo("echo-nested", "200 models of 5 models each", "nested_models", 60),
    _echo("echo-strings", "100 strings of 50 kB", "long_strings", 40),
    _echo("echo-frame", "a DataFrame of 500,000 rows", "data_frame", 20, packages=("pandas",)),
    _case("timeout", "how late a timeout is reported, process dead", "workers:timeout_lateness", 7,
          (POOL, PEBBLE), Target(figures.LATENESS, 1 / 5, 1 / 20, ("Pebble",))),
    _case("first-result", "import to first action result", "startup:first_result", 1,
          (*_pools("cold_"), _ray("rays:cold_tasks"), WITH_A_MODEL),
          Target(figures.SECONDS, 1 / 10, 1 / 30, ("Ray",))),
    _rounds(5, _case("cpu-bound", "CPU-bound actions, at once against in turn", "workers:cpu_bound", 20,
                     (POOL, _once(PEBBLE)), Target(figures.SPEEDUP, 1.7))),
    _rounds(5, _case("some-hang", "healthy actions while 5% hang until their timeout", "workers:some_hang", 1_000,
                     (POOL, replace(PEBBLE, library=_library("pools:wide_pebble"), rounds=1)),
                     Target(figures.KEPT, 0.8))),

    _case("turns", "agent turns, inline action, beside a plain `tell`", "agents:turns", 30_000,
          (MEMORY, replace(_pykka(3), measure=_measure("actors:tell"))), _rate("pykka", 1 / 4, 1 / 2)),
    _case("durable-turns", "turns on SQLite, 100 agents at once", "agents:durable_turns", 5_000,
          (SQLITE, _floor("bare commits", "floors:bare_commits", 0.2)), _rate("bare commits", 1)),
    _large_state("state-1k", "a small stored turn beside 1,000 models", "count_inline", 1_000, 6, 2),
    _large_state("state-10k", "the same beside 10,000", "count_inline", 10_000, 60, 5),
    _once(_large_state("state-worker", "a stored turn in a worker, beside 1,000 models", "count_in_worker", 1_000)),
    _once(_large_state("state-append", "a stored turn that adds to a list of 1,000 models", "append_inline", 1_000)),
    _once(_case("hibernated", "memory left by a hibernated agent", "agents:hibernated", 2_000,
                (SQLITE,), Target(figures.BYTES_EACH, 50))),

    _case("workflow", "steps of a 20-step workflow in memory, inline", "workflows:in_turn", 300,
          (_tutela("workflows:tutela"), _langgraph("langgraph", 1 / 3)), _rate("LangGraph", 4, 10)),
    _case("durable-workflow", "steps of a 20-step workflow on SQLite, in workers", "workflows:in_turn", 60,
          (*_durable_engines(1 / 3), _floor("bare commits", "floors:bare_commits", 20)), _rate("LangGraph", 2, 4)),
    _case("many-workflows", "steps of 100 such workflows at once", "workflows:at_once", 100,
          _durable_engines(1), _rate("LangGraph", 5, 15)),
    _case("function", "steps of a 20-step function workflow on SQLite, in workers", "workflows:in_turn", 60,
          _function_engines(1 / 3), _rate("DBOS", 2, 4)),
    _case("many-functions", "steps of 100 such function workflows at once", "workflows:at_once", 100,
          _function_engines(1), _rate("DBOS", 5, 15)),
    _case("fan-out", "branches of a 100-wide fan-out and join, inline", "workflows:fan_out", 60,
          (_tutela("workflows:wide_tutela"), _langgraph("wide_langgraph", 1 / 3)), _rate("LangGraph", 4)),

    _once(_case("drain-sqlite", "drain a queue on SQLite", "queues:drain", 20_000,
                (QUEUE_ON_SQLITE[0], replace(QUEUE_ON_SQLITE[1], share=0.2)), _rate("Huey", 2.5, 6))),
    _once(_case("drain-postgresql", "drain a queue on PostgreSQL", "queues:drain", 10_000,
                (QUEUE_ON_POSTGRES[0], replace(QUEUE_ON_POSTGRES[1], share=0.5)), _rate("PgQueuer", 1, 2))),
    _case("enqueue-sqlite", "enqueue one at a time on SQLite", "queues:enqueue", 1_500,
          QUEUE_ON_SQLITE, _rate("Huey", 0.6, 1)),
    _once(_case("enqueue-postgresql", "enqueue one at a time on PostgreSQL", "queues:enqueue", 2_000,
                QUEUE_ON_POSTGRES, _rate("PgQueuer", 1, 2))),
    _once(_case("time-to-start", "from enqueue to start in an idle worker, on SQLite", "queues:time_to_start", 21,
                QUEUE_ON_SQLITE, Target(figures.P50, 0.2, 0.05, ("Huey",)))),
    *(_growth(f"claim-{name}", f"a claim on SQLite, with 1,000,000 tasks {state}", f"backlog:{measure}", 1_000_000,
              _tutela("instances:sqlite_path"), _within(MIB, FLAT)) for name, measure, state in BACKLOGS),
    *(_named_only(_growth(f"claim-{name}-pg", f"a claim on PostgreSQL, with 1,000,000 tasks {state}",
                          f"backlog:{measure}", 1_000_000, POSTGRES, _within(MIB, FLAT)))
      for name, measure, state in BACKLOGS),
    _once(_case("agent-loop", "a round of a model's 200-round loop on SQLite", "language_models:durable_rounds", 200,
                AGENT_LOOPS, _within(language_models.OVERHEAD, GROWTH), _within(figures.BYTES_EACH, GROWTH))),

    _case("loop-lag", "an event loop's lag while 100 coroutines run actions", "event_loop:loop_lag", 10_000,
          (POOL, replace(PEBBLE, share=0.5, rounds=1))),
    _case("process-ask", "`ask` to a `process=True` actor", "process_actor:ask_a_process", 2_000,
          (MEMORY, RAY_ACTOR, _floor("bare socket", "floors:bare_socket")), _rate("Ray", 8, 20)),
    _case("other-owner", "`ask` to an agent on SQLite that another process owns", "sharing:owned_elsewhere", 200,
          (SQLITE, replace(SQLITE, name="owned here", measure=_measure("sharing:owned_here"), peer=False))),

    _growth("async-actions", "5,000 `async` actions of one second each", "async_actions:async_actions", 5_000, MEMORY,
            Target(figures.SECONDS, 3), Target(figures.WORKERS_PER_CORE, 1)),
    _growth("many-actors", "spawn 1,000,000 idle actors", "actors:spawn_cost", 1_000_000, ACTORS, rounds=3),
    _growth("cron-agents", "start 100,000 agents with a cron job each", "agents:with_cron_jobs", 100_000, MEMORY,
            Target(figures.IDLE_CPU, 1)),
    _growth("deep-dataflow", "a dataflow 10,000 steps deep", "growth:deep_dataflow", 10_000, MEMORY, rounds=5),
    _growth("wide-dataflow", "a dataflow 10,000 steps wide", "growth:wide_dataflow", 10_000, MEMORY, rounds=5),
    _growth("map", "a `Map` over 100,000 items", "growth:large_map", 100_000, MEMORY, rounds=3),
    _growth("long-workflow", "a workflow of 10,000 steps on SQLite", "growth:long_workflow", 10_000, SQLITE),
    _growth("long-function", "a function workflow of 10,000 steps on SQLite", "functions:long_function", 10_000,
            SQLITE),
    _growth("long-replay", "the replay of those 10,000 steps", "functions:long_replay", 10_000, SQLITE),
    _growth("sleeping-runs", "10,000 sleeping function workflows on SQLite", "functions:sleeping_runs", 10_000, SQLITE,
            _within(figures.THREADS, GROWTH), _within(figures.PROCESSES, GROWTH)),
    _growth("fed-inputs", "100,000 inputs through one run", "growth:fed_inputs", 100_000, MEMORY, _within(MIB, FLAT)),
    _growth("suspended-runs", "10,000 suspended runs", "growth:suspended_runs", 10_000, MEMORY,
            _within(figures.THREADS, GROWTH), _within(figures.PROCESSES, GROWTH)),
    *(_named_only(_growth(f"ended-runs-{name.lower()}", f"open, take over and list, with 500,000 ended runs on {name}",
                          "history:ended_runs", 500_000, tutela,
                          _within(history.TAKE_OVER, GROWTH), _within(history.LISTING, GROWTH)))
      for name, tutela in (("SQLite", Contender(TUTELA, _library("instances:sqlite_path"))), (POSTGRESQL, POSTGRES))),
    _growth("signals-file", "`tutela run` over 1,000,000 signals", "agents:signals_file", 1_000_000, NO_INSTANCE,
            _within(MIB, FLAT)),

    _case("http", "signals over HTTP to an inline action, 16 connections", "web:signals_at_once", 3_200,
          HTTP, _rate(EMPTY_ROUTE, 1 / 2)),
    _rounds(5, _case("http-one", "signals over HTTP to an inline action, one connection", "web:signals", 1_500,
                     HTTP, _rate(EMPTY_ROUTE, 1 / 2))),
    _once(_case("dashboard", "agent turns while a dashboard is open", "web:open_dashboard", 7,
                (replace(MEMORY, packages=WEB),), Target(figures.KEPT, 0.95))),
    _once(_case("pages", "the API's pages over 100,000 agents", "web:large_pages", 100_000,
                (replace(MEMORY, packages=WEB),), Target(web.SLOWEST, 200))),
    _named_only(_case("stored-pages", "the API's pages over 100,000 agents on SQLite", "web:large_pages", 100_000,
                (replace(SQLITE, packages=WEB),), Target(web.SLOWEST, 200))),

    _once(_case("cluster-turns", "durable turns on three nodes, beside plain Ray actor calls", "cluster:turns", 40_000,
                (CLUSTER, _ray("clusters:bare_ray", 0.5, _measure("cluster:ray_calls"))), _rate("Ray", 1))),
    _named_only(_case("cluster-ask", "a durable turn on a cluster, one at a time", "cluster:one_at_a_time", 500,
                (CLUSTER, RAY_ACTOR))),
    _named_only(_case("cluster-memory", "10,000 agents on three nodes, beside 30 Ray actors", "cluster:memory", 10_000,
                (CLUSTER, _ray("clusters:bare_ray", 1, _measure("cluster:ray_memory"))),
                Target(MIB, 1, against=("Ray",)))),
    _named_only(_case("cluster-take-over", "a node's search for work among 1,000,000 stored agents",
                      "cluster:take_over", 1_000_000, (POSTGRES,))),
    _named_only(_case("cluster-idle", "an idle node's watch on 100 leases", "cluster:idle", 100, (POSTGRES,))),
)
# fmt: on
