"""Definitions travel to workers and cluster nodes, with the engine nodes that they hold."""

import threading

from tests.workflows.parts import gives, line
from tutela import Await, Dataflow, FanOut, Human, Map, Step
from tutela.process.pickling import TO_WORKER

lock = threading.Lock()
importable = Dataflow("importable", {"only": Step(gives(1), when=lambda context, lock=lock: not lock.locked())})


def test_a_nested_workflow_that_can_be_imported_goes_by_name_inside_one_that_cannot():
    outer = line({"direct": importable, "mapped": Map(importable, "items"), "fanned": FanOut({"a": importable})})
    copy = TO_WORKER.decode(TO_WORKER.encode(outer))
    assert copy is not outer
    assert copy.nodes["direct"] is copy.nodes["mapped"].node is copy.nodes["fanned"].branches["a"] is importable


def test_a_workflow_that_went_by_value_still_runs():
    original = Dataflow("waits", {"gate": Human("Go?"), "paid": Await("paid")})
    copy = TO_WORKER.decode(TO_WORKER.encode(original))
    snapshot = copy.snapshot(copy.begin({})[0])
    assert (snapshot.requests[0].prompt, snapshot.waiting["paid"]) == ("Go?", ("paid",))
    assert copy.to_mermaid() == original.to_mermaid()
