"""Decides what a worker can find by name, so that it need not travel by value."""

from __future__ import annotations

import inspect
import sys
import types

import cloudpickle

_checked_modules: dict[str, tuple[types.ModuleType, bool]] = {}


class PickledByName:
    """The base of definitions, such as actions and agents, that keep their identity across processes."""

    _module = ""

    def __tutela_address__(self) -> tuple[str, str]:
        """Return the module and the name under which this object can be imported."""
        names = getattr(sys.modules.get(self._module), "__dict__", {})
        return self._module, next((name for name, value in list(names.items()) if value is self), "<unnamed>")


def defining_module() -> str:
    """Return the name of the module of the nearest caller outside Tutela."""
    frame: types.FrameType | None = inspect.currentframe()
    while frame is not None and (name := frame.f_globals.get("__name__", "")).startswith("tutela."):
        frame = frame.f_back
    return str(name)


def is_importable(module_name: str | None) -> bool:
    """Return True if a worker would import this same module. If not, tell cloudpickle to send its contents by value."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name is None or module_name == "__main__":
        return False
    checked, importable = _checked_modules.get(module_name, (None, False))
    if checked is not module:
        written_in_python = (getattr(module, "__file__", None) or ("" if module.__spec__ else ".py")).endswith(".py")
        importable = not written_in_python or _found_on_path(module_name.partition(".")[0])
        if not importable and module.__name__ in sys.modules:
            cloudpickle.register_pickle_by_value(module)
        _checked_modules[module_name] = module, importable
    return importable


def _found_on_path(package: str) -> bool:
    loaded = getattr(sys.modules.get(package), "__spec__", None)
    if package == "tutela" or (package in sys.stdlib_module_names and loaded is not None):
        return True
    for finder in sys.meta_path:
        if (spec := finder.find_spec(package, None)) is not None:
            return loaded is not None and spec.origin == loaded.origin
    return False
