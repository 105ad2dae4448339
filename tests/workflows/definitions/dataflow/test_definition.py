import pytest

from tests.workflows.definitions.dataflow.stage import gives
from tutela import ConfigurationError, Dataflow, DefinitionWarning, Human, Step

NODE = gives()


async def asynchronous(context):
    return False


def test_a_cycle_is_reported_with_its_path():
    steps = {"x": NODE, "a": Step(NODE, after=["x", "c"]), "b": Step(NODE, after=["a"]), "c": Step(NODE, after=["b"])}
    with pytest.raises(ConfigurationError, match="has a cycle: a -> b -> c -> a"):
        Dataflow("loop", steps)


def test_a_long_cycle_has_a_short_message_and_its_whole_path_in_the_details():
    with pytest.raises(ConfigurationError) as caught:
        Dataflow("ring", {f"s{n}": Step(NODE, after=[f"s{(n + 1) % 2000}"]) for n in range(2000)})
    assert len(caught.value.message) < 500
    assert len(caught.value.details["cycle"]) == 2001


@pytest.mark.parametrize(
    ("define", "words"),
    [
        (lambda: Dataflow("d", {"a": Step(NODE, after=["a"])}), "a -> a"),
        (lambda: Dataflow("d", {"charge": NODE, "b": Step(NODE, after=["chrage"])}), "did you mean 'charge'"),
        (lambda: Dataflow("d", {}), "at least one"),
        (lambda: Dataflow("d", [NODE]), "a mapping"),
        (lambda: Dataflow("d", {"charge": 5}), "step 'charge' must be an action"),
        (lambda: Dataflow("d", {"a": NODE}, max_concurrency=0), "max_concurrency"),
        (lambda: Dataflow("d", {"a": NODE}, sagas=True), "did you mean 'saga'"),
        (lambda: Dataflow("d", {"a": NODE}, deadline=-1), "deadline"),
        (lambda: Step(NODE, after=[NODE]), "a name in `after`"),
        (lambda: Step(NODE, after=["a"], join="some"), "join"),
        (lambda: Step(NODE, when=True), "when must be a function"),
        (lambda: Step(NODE, when=asynchronous), "async def"),
        (lambda: Step(NODE, on="error"), "needs `after`"),
        (lambda: Step(NODE, after=["a"], on="*"), "no wildcard"),
        (lambda: Step(NODE, after=["a"], on=["ok", "error"]), "an outcome in `on`"),
        (lambda: Step(NODE, after=["gate"], on={"gait": "approved"}), "not in `after`"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(define, words):
    with pytest.raises(ConfigurationError, match=words):
        define()


def test_a_step_that_no_answer_can_start_is_warned_of():
    with pytest.warns(DefinitionWarning, match="'deploy' needs the outcome 'ok' of 'gate'") as caught:
        Dataflow("d", {"gate": Human("Deploy?"), "deploy": Step(NODE, after=["gate"])})
    assert caught[0].filename == __file__


def test_the_drawing_has_each_arrow_with_its_conditions():
    steps = {
        "a": NODE,
        "b": Step(NODE, after="a"),
        "c": Step(NODE, after=["a", "b"], on={"a": "error"}, join="any", when=bool),
    }
    arrows = [line.strip() for line in Dataflow("d", steps).to_mermaid().splitlines() if "-->" in line]
    assert arrows == ["a --> b", 'a -->|"error, any, when"| c', 'b -->|"any, when"| c']
