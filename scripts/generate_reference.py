"""Builds docs/reference.md from the signatures and docstrings of the public names. Run it with `make reference`.

The only text that is written here is what belongs to no single name: the introduction, and the head of each topic.
"""

from __future__ import annotations

import inspect
import json
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scripts.public_api import Entry, describe, problems, public_objects

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
_STARS: dict[int, str] = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}

INTRODUCTION = """\
# Reference

<!-- `make reference` generates this page. Edit the docstrings, or scripts/generate_reference.py. -->

Every public name, with its signature. Each comes from `tutela` unless its heading says otherwise; all other modules are
private. A class that is shown with no signature is one that Tutela builds for you, or one that you subclass.

A duration is seconds or a `timedelta`, and `math.inf` means no limit. With `block=False`, a call returns a `Future`
at once. [Limits](limits.md) has every bound on size, depth and count."""


class Topic(NamedTuple):
    """A section of the page."""

    title: str
    introduction: str
    names: str
    """The public names in the section, in order, with spaces between them."""


TOPICS = (
    Topic("Instances", "Guide: [supervisors and instances](supervisors.md#instances).", "Instance TreeNode"),
    Topic(
        "Actors",
        "Guides: [actors](actors.md), [supervisors](supervisors.md), [process actors](process-actors.md).",
        "Actor ActorRef Future Exited Child Supervisor SupervisorRef Backoff",
    ),
    Topic(
        "Actions",
        "Guides: [actions](actions.md), [workers](workers.md). The `options` are `timeout`, `deadline`, `retries`, "
        "`backoff`,\n`retry_if`, `grace`, `memory_limit` and `compensate`.",
        "action run submit Action Context Result Instruction Chain Task Stream StreamEntry Progress",
    ),
    Topic(
        "Queues",
        "Guide: [queues](queues.md).",
        "Queue Rate enqueue enqueue_many Enqueue Snooze QueuedTask TaskSnapshot TaskStatus QueueHandle",
    ),
    Topic(
        "Agents",
        "Guides: [agents](agents.md), [storage](storage.md).",
        "Agent Plugin AgentRef Signal Strategy Direct DeadLetter",
    ),
    Topic(
        "Directives",
        "Guides: [agents](agents.md#directives), [schedules](schedules.md).",
        "Directive SetState ReplaceState DeletePath Emit RunTask SpawnAgent StopChild Stop Suspend "
        "Schedule Every Cron CronCancel",
    ),
    Topic(
        "Workflows",
        "Guides: [functions](functions.md), [workflows](workflows.md), [dataflows](dataflows.md). "
        "The `options` are `description`, `schema`, "
        "`ambient`,\n`fork_fns`, `deadline`, `on_deadline`, `saga` and `version`.",
        "workflow WorkflowContext Workflow Dataflow Step FanOut Map Delegate Await Sleep Human ApprovalRequest "
        "Run RunSnapshot StepSnapshot RunStatus StepStatus",
    ),
    Topic(
        "Errors",
        "Each error is a `TutelaError`, and is built in the same way. Guide: [troubleshooting](troubleshooting.md).",
        "TutelaError ConfigurationError InvalidInputError InvalidOutputError ActionError ActionTimeoutError "
        "WorkerCrashedError MemoryLimitError TaskCancelledError NotOwnerError ChainInterruptedError Timeout "
        "ActorDeadError MailboxFullError DeadlockError RestartLimitError NoRouteError StorageError SuspendedError "
        "TransitionError WorkflowFailedError DeadlineError RequestClosedError RunEndedError RunBlockedError "
        "DefinitionWarning",
    ),
    Topic(
        "`tutela.testing`",
        "Guide: [testing](testing.md), which also has the pytest fixtures.",
        "ManualClock fake make_context replay",
    ),
    Topic(
        "`tutela.ai`",
        "Guide: [language-model agents](ai.md). It needs the extra `ai`.",
        "Orchestrator Durability tool",
    ),
    Topic("`tutela.web`", "Guide: [HTTP API and dashboard](web.md). It needs the extra `web`.", "create_app"),
    Topic("`tutela.cluster`", "Guide: [many machines](cluster.md). It needs the extra `cluster`.", "Cluster"),
    Topic("`tutela.django`", "Guide: [Django](django.md). It needs the extra `django`.", "Backend"),
)


def render_page() -> str:
    """Return the text of the page. Raise `ValueError` unless the topics list exactly the public names."""
    objects = public_objects()
    if unmatched := objects.keys() ^ {name for topic in TOPICS for name in topic.names.split()}:
        raise ValueError(f"TOPICS in {Path(__file__).name} and the public modules differ in {sorted(unmatched)}")
    blocks = [INTRODUCTION, " · ".join(f"[{topic.title}](#{_anchor(topic.title)})" for topic in TOPICS)]
    for topic in TOPICS:
        blocks += [f"## {topic.title}", topic.introduction]
        for name in topic.names.split():
            blocks.append(render_entry(describe(name, objects[name])))
    return "\n\n".join(blocks) + "\n"


def render_entry(entry: Entry) -> str:
    """Return the section for one public name, with its members."""
    blocks = [f"### `{entry.name}`"]
    if entry.parameters is not None:
        blocks.append(_signature_line(entry))
    blocks += _description(entry)
    for member in entry.members:
        blocks += [_signature_line(member), *_description(member)]
    return "\n\n".join(blocks)


def _signature_line(entry: Entry) -> str:
    parameters = "" if entry.parameters is None else str(inspect.Signature(list(map(_plain, entry.parameters))))
    labels = f" ({', '.join(entry.labels)})" if entry.labels else ""
    return f"**`{entry.name}{parameters}`**{labels}"


def _description(entry: Entry) -> Iterator[str]:
    """Yield the paragraphs and lists that follow a signature."""
    doc = entry.doc
    yield from doc.text
    starred = {each.name: _STARS.get(each.kind, "") + each.name for each in entry.parameters or ()}
    items = [(f"`{starred.get(name, name)}`", text) for name, text in doc.arguments.items()] + doc.outcomes
    if items:
        if doc.text and doc.text[-1].rpartition("\n\n")[2].startswith("- "):
            # Markdown would join two lists that had nothing between them.
            yield "Arguments:" if doc.arguments else "Outcome:"
        yield _bullets(items)
    if described := [(f"`{name}`", text) for name, text in doc.attributes.items() if text]:
        yield "Attributes:"
        yield _bullets(described)
    undescribed = [name for name, text in doc.attributes.items() if not text]
    lists = {
        "Other attributes" if described else "Attributes": undescribed,
        "Subclass of": entry.bases,
        "Inherited from pykka": entry.from_pykka,
    }
    if lines := [f"{title}: {', '.join(f'`{name}`' for name in names)}." for title, names in lists.items() if names]:
        yield " ".join(lines)


def _bullets(items: list[tuple[str, str]]) -> str:
    return "\n".join(f"- {label}: " + re.sub(r"\n(?=.)", "\n  ", text.strip()) for label, text in items)


class _Source(str):
    """Source code that `inspect.Signature` prints as it is."""

    def __repr__(self) -> str:
        return str(self)


def _plain(parameter: inspect.Parameter) -> inspect.Parameter:
    """Drop the annotation, which often names private types, and spell the default as a user would."""
    default = parameter.default if parameter.default is parameter.empty else _Source(_literal(parameter.default))
    return parameter.replace(annotation=parameter.empty, default=default)


def _literal(value: object) -> str:
    """Return a default as source code, or `...` if it has no literal form."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, float):
        return "math.inf" if value == math.inf else repr(value).removesuffix(".0")
    return repr(value) if value is None or isinstance(value, int) else "..."


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def main() -> None:
    """Write the page, and list what the docstrings lack."""
    PAGE.write_text(render_page(), "utf-8")
    for name, value in public_objects().items():
        for problem in problems(describe(name, value)):
            print(problem, file=sys.stderr)


if __name__ == "__main__":
    main()
