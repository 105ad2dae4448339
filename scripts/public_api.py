"""Reads the public names, with their signatures and docstrings, and finds what is undocumented.

Signatures come from the imported objects, so they are the ones that users call. griffe parses the docstrings, and
reads those of attributes from the source, because Python discards them.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import importlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

MODULES = ("tutela", "tutela.testing", "tutela.web", "tutela.cluster", "tutela.django", "tutela.ai")

NO_PUBLIC_CONSTRUCTOR = frozenset(
    {
        *("Action", "Actor", "ActorRef", "AgentRef", "Future", "Run", "SupervisorRef", "Task"),
        *("DeadLetter", "QueueHandle", "QueuedTask", "Stream", "WorkflowContext"),
        *("Directive", "Strategy", "RunSnapshot", "StepSnapshot", "TreeNode"),
    }
)
"""The classes that only Tutela instantiates, or that users only subclass."""

NO_PUBLIC_MEMBERS = frozenset({"Durability"})
"""The classes whose methods only another library calls."""


@dataclasses.dataclass
class Doc:
    """A Google-style docstring, split into its sections."""

    text: list[str] = dataclasses.field(default_factory=list)
    arguments: dict[str, str] = dataclasses.field(default_factory=dict)
    attributes: dict[str, str] = dataclasses.field(default_factory=dict)
    outcomes: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    """What a call returns, yields, raises or warns of. Each has a label, such as "Returns", and a description."""


@dataclasses.dataclass
class Entry:
    """A public class, function, method or property."""

    name: str
    doc: Doc
    parameters: list[inspect.Parameter] | None = None
    """None for a property, and for a class that has no public constructor of its own."""
    labels: list[str] = dataclasses.field(default_factory=list)
    bases: list[str] = dataclasses.field(default_factory=list)
    members: list[Entry] = dataclasses.field(default_factory=list)
    from_pykka: list[str] = dataclasses.field(default_factory=list)


@functools.cache
def public_objects() -> dict[str, Any]:
    """Return the objects that the public modules export, by name."""
    modules = map(importlib.import_module, MODULES)
    return {name: getattr(module, name) for module in modules for name in module.__all__}


def describe(name: str, value: Any) -> Entry:
    """Return the entry for a class or a function."""
    if inspect.isclass(value):
        return _describe_class(name, value)
    return Entry(name, parse(value.__doc__), _parameters(value))


def problems(entry: Entry) -> Iterator[str]:
    """Yield a line for each docstring or description of an argument that the entry or its members lack."""
    if not entry.doc.text:
        yield f"{entry.name} has no docstring"
    for parameter in entry.parameters or ():
        if not (entry.doc.arguments.get(parameter.name) or entry.doc.attributes.get(parameter.name)):
            yield f"{entry.name} does not describe its argument {parameter.name!r}"
    for member in entry.members:
        yield from problems(member)


def parse(docstring: str | None) -> Doc:
    """Split a docstring into its sections. A section with no field of its own in `Doc` is kept as text."""
    doc = Doc()
    sections = griffe.parse_google(
        griffe.Docstring(docstring or ""), warnings=False, returns_multiple_items=False, returns_named_value=False
    )
    for section in sections:
        match section:
            case griffe.DocstringSectionText():
                doc.text += [section.value] if section.value else []
            case griffe.DocstringSectionParameters() | griffe.DocstringSectionOtherParameters():
                doc.arguments |= {item.name.lstrip("*"): item.description for item in section.value}
            case griffe.DocstringSectionAttributes():
                doc.attributes |= {item.name: item.description for item in section.value}
            case griffe.DocstringSectionReturns() | griffe.DocstringSectionYields():
                for item in section.value:
                    # griffe takes the words before a colon for a type, but here they are part of the sentence.
                    start = f"{item.annotation}: " if item.annotation else ""
                    doc.outcomes.append((section.kind.value.title(), start + item.description))
            case griffe.DocstringSectionRaises() | griffe.DocstringSectionWarns():
                verb = section.kind.value.title()
                doc.outcomes += [(f"{verb} `{item.annotation}`", item.description) for item in section.value]
            case griffe.DocstringSectionExamples():
                for kind, text in section.value:
                    doc.text.append(text if kind is griffe.DocstringSectionKind.text else f"```pycon\n{text}\n```")
            case griffe.DocstringSectionAdmonition():
                doc.text += [f"{section.title}:", section.value.description]
            case _:
                raise ValueError(f"the reference cannot show a docstring's {section.kind.value!r} section")
    return doc


def _describe_class(name: str, cls: type) -> Entry:
    # What comes from a public base is documented there. What comes from a private one is documented here.
    public_bases = [base for base in cls.__mro__[1:] if base in public_objects().values()]
    covered = {ancestor for base in public_bases for ancestor in base.__mro__}
    uncovered = [each for each in cls.__mro__ if each not in covered]
    owners = [each for each in uncovered if _package(each) == _package(cls)]

    # The source is read because Python makes up a docstring for a dataclass or a named tuple that has none.
    source = _source(cls)
    entry = Entry(name, parse(source.docstring.value if source.docstring else None))
    entry.bases = [_base_name(base) for base in cls.__bases__ if base in public_bases or _is_notable_base(base)]
    if name not in NO_PUBLIC_CONSTRUCTOR and not issubclass(cls, enum.Enum):
        _add_constructor(entry, cls, owners)
    if name in NO_PUBLIC_MEMBERS:
        return entry
    for member in dict.fromkeys(member for owner in owners for member in _member_names(owner)):
        _add_member(entry, cls, member)

    own = {*entry.doc.attributes, *entry.doc.arguments, *(member.name.partition(".")[2] for member in entry.members)}
    pykka_bases = [each for each in uncovered if _package(each) == "pykka"]
    inherited = {member for base in pykka_bases for member in (*vars(base), *inspect.get_annotations(base))}
    entry.from_pykka = sorted(member for member in inherited - own if not member.startswith("_"))
    return entry


def _add_constructor(entry: Entry, cls: type, owners: list[type]) -> None:
    """Add the parameters, which the docstring of either the class or its `__init__` may describe."""
    if any("__init__" in vars(owner) or "__new__" in vars(owner) for owner in owners):
        entry.parameters = _parameters(cls)
    elif cls.__init__ is object.__init__:  # type: ignore[misc]
        entry.parameters = []
    written = next((source for owner in owners if (source := _source(owner).members.get("__init__"))), None)
    if written is not None and written.docstring is not None:
        doc = parse(written.docstring.value)
        entry.doc.text += doc.text
        entry.doc.arguments |= doc.arguments
        entry.doc.outcomes += doc.outcomes


def _member_names(cls: type) -> list[str]:
    """Return the public names that a class defines, in the order of the source.

    An attribute that is only assigned in a method is public only if it has a docstring.
    """
    declared = [*vars(cls), *inspect.get_annotations(cls)]
    in_source = [name for name, member in _source(cls).members.items() if name in declared or member.docstring]
    return [name for name in (*in_source, *sorted(declared)) if not name.startswith("_")]


def _add_member(entry: Entry, cls: type, name: str) -> None:
    value = inspect.getattr_static(cls, name, None)
    if isinstance(value, property | functools.cached_property):
        doc = parse(value.__doc__ or _docstring_in_source(cls, name))
        entry.members.append(Entry(f"{entry.name}.{name}", doc))
    elif inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
        function = getattr(cls, name)
        doc = parse(function.__doc__ or _docstring_in_source(cls, name))
        parameters = _parameters(function)[1:] if inspect.isfunction(value) else _parameters(function)
        labels = [] if inspect.isfunction(value) else ["called on the class"]
        labels += ["async"] if inspect.iscoroutinefunction(function) else []
        entry.members.append(Entry(f"{entry.name}.{name}", doc, parameters, labels))
    elif not entry.doc.attributes.get(name):
        description = _docstring_in_source(cls, name)
        if description or name not in entry.doc.arguments:
            entry.doc.attributes[name] = description


def _docstring_in_source(cls: type, name: str) -> str:
    """Return a member's docstring from the nearest class of the same package that gives it one."""
    for owner in cls.__mro__:
        if _package(owner) == _package(cls) and (member := _source(owner).members.get(name)) and member.docstring:
            return member.docstring.value
    return ""


def _parameters(function: Any) -> list[inspect.Parameter]:
    return [each for each in inspect.signature(function).parameters.values() if not each.name.startswith("_")]


def _package(cls: type) -> str:
    return cls.__module__.partition(".")[0]


def _is_notable_base(base: type) -> bool:
    return _package(base) == "pykka" or (_package(base) != "tutela" and issubclass(base, BaseException | enum.Enum))


def _base_name(base: type) -> str:
    return f"pykka.{base.__name__}" if _package(base) == "pykka" else base.__name__


def _source(cls: type) -> griffe.Class:
    found: griffe.Class = _module_source(cls.__module__)[cls.__qualname__]
    return found


@functools.cache
def _module_source(name: str) -> griffe.Module:
    path = Path(inspect.getfile(importlib.import_module(name)))
    return griffe.visit(path.stem, path, path.read_text("utf-8"))
