"""Each part is imported at its first use."""

import ast
from pathlib import Path

import pytest

import tutela
from tests.actors.samples import outcome, python


def printed_by(source):
    code, out, err = outcome(python(source))
    assert code == 0, err
    return out.split()


def test_type_checkers_see_the_names_that_exist():
    stub = ast.parse(Path(tutela.__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = [each for each in stub.body if isinstance(each, ast.ImportFrom)]
    seen = {alias.asname: each.module for each in imports for alias in each.names}
    assert seen == {name: f"tutela.{module}" for name, module in tutela._MODULES.items()}


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'Instanse'"):
        tutela.Instanse  # noqa: B018
    assert set(tutela.__all__) < set(dir(tutela))


def test_any_name_can_be_the_first():
    firsts = printed_by("""
        import os, tutela
        import cloudpickle, croniter, msgpack, psutil, pydantic, pykka
        for names in tutela._NAMES_BY_MODULE.values():
            if not (child := os.fork()):
                getattr(tutela, names.split()[0])
                os._exit(0)
            print(os.waitpid(child, 0)[1], flush=True)
        """)
    assert firsts == ["0"] * len(tutela._NAMES_BY_MODULE)


def test_a_program_of_plain_actions_loads_neither_pydantic_nor_agents():
    assert printed_by("""
        import sys, tutela

        def loaded(numbers: list[int], note: str | None = None) -> dict[str, bool]:
            return {name: name in sys.modules for name in ("pydantic", "tutela.agents", "tutela.storage", "asyncio")}

        in_worker = tutela.run(loaded, {"numbers": ["1"]})
        print(*(name for each in (in_worker, loaded([])) for name, found in each.items() if found), "nothing")
        """) == ["nothing"]


def test_workers_start_with_what_the_program_has_needed():
    assert printed_by("""
        import sys, tutela
        tutela.Agent("any")
        print(tutela.run(lambda: "tutela.agents.agent" in sys.modules))
        """) == ["True"]


def test_an_action_can_call_another_without_an_instance_of_its_own():
    assert printed_by("""
        import tutela
        print(tutela.run(lambda: tutela.run(lambda: "inner")))
        """) == ["inner"]
