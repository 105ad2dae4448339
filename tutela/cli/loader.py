"""Imports the APP that a command names, and finds its agents, workflows and queues."""

from __future__ import annotations

import dataclasses
import importlib
import importlib.machinery
import importlib.util
import os
import re
import site
import sys
import sysconfig
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import tutela
from tutela.agents.agent import Agent
from tutela.core.errors import ConfigurationError
from tutela.core.text import shorten, suggestion, summary
from tutela.inspection.definitions import declares_jobs, is_open
from tutela.instance import Instance
from tutela.queues.definition import Queue
from tutela.workflows.definitions.base import BaseWorkflow

_SITE_FOLDERS = (*site.getsitepackages(), site.getusersitepackages())
_LIBRARIES = tuple(
    folder + os.sep for folder in (sysconfig.get_path("stdlib"), os.path.dirname(tutela.__file__), *_SITE_FOLDERS)
)


@dataclasses.dataclass(frozen=True)
class App:
    """An imported app, with the agents, workflows and queues among its top-level names."""

    module: ModuleType
    agents: list[Agent[Any]]
    workflows: list[BaseWorkflow]
    queues: list[Queue]

    @property
    def definitions(self) -> list[Agent[Any] | BaseWorkflow]:
        return [*self.agents, *self.workflows]

    def own_instance(self, name: str) -> Instance | None:
        """Return the open instance of that name that the app built on import, if any. A second cannot be opened."""
        values = vars(self.module).values()
        return next((v for v in values if isinstance(v, Instance) and v.name == name and is_open(v)), None)

    def start_scheduled(self, instance: Instance) -> None:
        """Start each agent that declares jobs.

        Jobs run only once their agent has started, and no signal may start it.
        """
        for agent in self.agents:
            if declares_jobs(agent):
                instance.agent(agent)


def load_app(app: str) -> App:
    """Import a file or a module by name. Any failure is raised as a ConfigurationError with a one-line message."""
    is_package = os.path.isfile(os.path.join(app, "__init__.py"))
    is_path = app.endswith(".py") or os.sep in app or os.path.isfile(app) or is_package
    if is_path and not is_package and not os.path.isfile(app):
        raise _no_file(app)
    if not is_path and not all(app.split(".")):
        raise ConfigurationError(f"an app must be a Python file or a module's name, got {app!r}")
    try:
        module = _import_file(Path(app, "__init__.py") if is_package else Path(app)) if is_path else _import_name(app)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # This includes SystemExit.
        if isinstance(error, ModuleNotFoundError) and not is_path and f"{app}.".startswith(f"{error.name}."):
            raise ConfigurationError(f"there is no file or module named {app!r}") from None
        raise ConfigurationError(f"cannot load app {app!r}: {_cause(error)}") from None
    values = {id(value): value for value in vars(module).values()}.values()
    agents = [value for value in values if isinstance(value, Agent)]
    workflows = [value for value in values if isinstance(value, BaseWorkflow)]
    queues = [value for value in values if isinstance(value, Queue)]
    if not (agents or workflows or queues):
        raise ConfigurationError(
            f"app {app!r} has no Agent, Workflow or Dataflow among its top-level names, and no Queue"
        )
    return App(module, agents, workflows, queues)


def _no_file(app: str) -> ConfigurationError:
    if os.path.isdir(app):
        return ConfigurationError(f"app {app!r} is a folder; name a Python file in it")
    try:
        neighbours = [str(path) for path in Path(app).parent.glob("*.py")]
    except OSError:
        neighbours = []
    return ConfigurationError(f"there is no app file {app!r}{suggestion(app, neighbours)}")


def _import_name(name: str) -> ModuleType:
    _add_to_path(Path.cwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    """Import a file under its real module name if that name resolves to it, so that workers can import it too."""
    path = path.resolve()
    root, parts = path.parent, [] if path.name == "__init__.py" else [path.stem]
    while (root / "__init__.py").is_file() and root.name and "." not in root.name:
        root, parts = root.parent, [root.name, *parts]
    if parts and path.suffix == ".py" and "." not in path.stem and _is_free(parts[0], root):
        _add_to_path(root)
        _add_to_path(path.parent, last=True)  # A file in a package may import its neighbours as a script does.
        module = importlib.import_module(".".join(parts))
        if Path(module.__file__ or "").resolve() == path:
            return module
    # No worker can import this name, so the actions are pickled by value. The folder goes last on the path, so that
    # the file shadows no other module.
    _add_to_path(path.parent, last=True)
    name = "tutela_app_" + re.sub(r"\W", "_", path.stem)
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    return module


def _is_free(name: str, root: Path) -> bool:
    """Return True unless a module from another folder has that name."""
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:  # A module of that name is imported, and has no spec.
        return False
    if spec is None or spec.origin is None:
        return name not in sys.modules
    return spec.has_location and Path(spec.origin).resolve() in (root / f"{name}.py", root / name / "__init__.py")


def _add_to_path(folder: Path, *, last: bool = False) -> None:
    """Add a folder to `sys.path`, after the standard library.

    In front of it, a `queue.py` beside the app would stop every worker from starting.
    """
    if str(folder) not in sys.path:
        sites = [position for position, entry in enumerate(sys.path) if entry in _SITE_FOLDERS and not last]
        sys.path.insert(min(sites, default=len(sys.path)), str(folder))
    importlib.invalidate_caches()


def _cause(error: BaseException) -> str:
    """Describe an import error in one line, with the last place in the user's own code that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(("<", *_LIBRARIES))]
    places = [(frame.filename, frame.lineno) for frame in own or [each for each in frames if each.name == "<module>"]]
    what = summary(error)
    if isinstance(error, SyntaxError) and error.filename and not error.filename.startswith("<"):
        places, what = [(error.filename, error.lineno)], f"{type(error).__name__}: {error.msg}"
    elif isinstance(error, SystemExit):
        what = f"it called sys.exit({error.code!r}) while being imported"
    what = shorten(" ".join(what.split()), 500)
    return f"{what} ({places[-1][0]}, line {places[-1][1]})" if places else what
