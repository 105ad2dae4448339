"""The fallbacks for other libraries' private names, and the names that users' actors are free to take."""

import asyncio

import pykka

from tests.actors.samples import outcome, python
from tutela import Actor
from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.pykka_compat import fallback_introspect_attrs, introspect_attrs


class Drawer:
    pykka_traversable = True
    size = 3

    def open(self): ...


class Shelf:
    drawer = Drawer()


class Desk(Actor):
    def __init__(self):
        self.shelf = pykka.traversable(Shelf())
        self.plain = Shelf()
        self._hidden = 1

    @property
    def costly(self):
        raise AssertionError("introspection must not evaluate a property")


def test_the_fallback_finds_the_attributes_that_pykka_finds():
    desk, proxy = Desk(), object()
    found = fallback_introspect_attrs(root=desk, proxy=proxy)
    assert found == introspect_attrs(root=desk, proxy=proxy)
    assert found["shelf", "drawer", "open"].callable and ("plain", "drawer") not in found


def test_proxies_work_if_pykka_moves_its_introspection():
    code, out, err = outcome(
        python("""
        import sys, pykka
        sys.modules["pykka._introspection"] = None
        import tutela

        class Adder(tutela.Actor):
            def add(self, a, b):
                return a + b

        print(Adder.start().proxy().add(1, 2).get())
        """)
    )
    assert (code, out.strip()) == (0, "3"), err


def test_an_event_loop_is_detected_without_asyncios_private_function(monkeypatch):
    async def inside():
        return on_event_loop()

    monkeypatch.delattr(asyncio, "_get_running_loop")
    assert asyncio.run(inside()) and not on_event_loop()


def test_an_actor_may_use_ordinary_private_names(instance):
    class Busy(Actor):
        _kind = _spec = _cell = _ref_class = "mine"

        def on_receive(self, message):
            return self._kind, self._spec, self._cell, self._ref_class

    ref = instance.spawn(Busy)
    assert ref.ask(None) == ("mine",) * 4
    assert [node.kind for node in instance.tree().walk() if node.name == "Busy"] == ["actor"]
