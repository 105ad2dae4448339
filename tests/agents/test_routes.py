import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from tutela import (
    ActionError,
    Agent,
    Chain,
    ConfigurationError,
    Context,
    Direct,
    Instruction,
    InvalidInputError,
    NoRouteError,
    Plugin,
    Signal,
    action,
)


@action(timeout=0)
def mark(ctx: Context, label):
    return {"ran": [*ctx.state.get("ran", []), label]}


def marking(label, **options):
    return Instruction(mark, {"label": label}, **options)


def matches(pattern, segments):
    if not pattern:
        return not segments
    if pattern[0] == "**":
        return any(matches(pattern[1:], segments[skip:]) for skip in range(len(segments) + 1))
    return bool(segments) and pattern[0] in ("*", segments[0]) and matches(pattern[1:], segments[1:])


def specificity(pattern):
    return [{"*": 1, "**": 2}.get(segment, 0) for segment in [*pattern, *"xxxx"][:4]]


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(["a", "b", "*", "**"]), min_size=1, max_size=4), max_size=8),
    st.lists(st.sampled_from("ab"), min_size=1, max_size=4),
)
def test_the_router_against_a_model(shop, patterns, segments):
    agent = Agent(f"model-{Signal('id').id}", routes=[(".".join(each), marking(n)) for n, each in enumerate(patterns)])
    expected = [n for n, each in enumerate(patterns) if matches(each, segments)]
    expected.sort(key=lambda n: specificity(patterns[n]))
    ref = shop.agent(agent)
    if expected:
        assert ref.ask(Signal(".".join(segments))) == {"ran": expected}
    else:
        with pytest.raises(NoRouteError):
            ref.ask(Signal(".".join(segments)))
    ref.stop()


def test_every_match_runs_in_order_on_the_state_before(shop, name, timeout):
    patterns = ["**", "*.b", "a.**", "a.*", "a.b", "a", "a.b.*"]
    agent = Agent(name, routes={each: marking(each, timeout=timeout) for each in patterns})
    agent.on("a.b", marking("later"))
    assert shop.agent(agent).ask(Signal("a.b"))["ran"] == ["a.b", "later", "a.*", "a.**", "*.b", "**"]


def test_no_match_lists_the_routes(shop, name):
    with pytest.raises(NoRouteError, match=r"no route for signal 'c'; its routes: 'a\.\*', 'b'"):
        shop.agent(Agent(name, routes={"a.*": mark, "b": [mark, mark]})).ask(Signal("c"))


def test_when_narrows_a_route(shop, name):
    agent = Agent(name)
    agent.on("order", marking("big"), when=lambda signal: signal.data["total"] > 100)
    ref = shop.agent(agent)
    assert ref.ask(Signal("order", {"total": 101})) == {"ran": ["big"]}
    with pytest.raises(NoRouteError, match="`when`"):
        ref.ask(Signal("order", {"total": 1}))
    with pytest.raises(ActionError, match=r"`when`.*KeyError"):
        ref.ask(Signal("order", {}))


def test_mapping_data_becomes_params_and_any_data_is_on_the_signal(shop, name, timeout):
    class Add(BaseModel):
        by: int

    agent = Agent(name)

    @agent.on("see", timeout=timeout)
    def see(ctx: Context, by: int = 1):
        return {"seen": (by, ctx.signal, ctx.agent_id)}

    ref = shop.agent(agent, "c1")
    for data, by in [
        ({"by": "2", "other": 0}, 2),
        (Add(by=3), 3),
        ({7: 1}, 1),
        (b"raw", 1),
        ([("by", 4)], 1),
        (None, 1),
    ]:
        signal = Signal("see", data, subject="s", region="eu")
        assert ref.ask(signal)["seen"] == (by, signal, "c1")
    with pytest.raises(InvalidInputError, match="by: "):
        ref.ask(Signal("see", {"by": "two"}))


def test_a_route_has_options_of_its_own_for_an_existing_action(shop, name):
    @action(timeout=100)
    def budget(ctx: Context):
        return {"left": ctx.remaining()}

    agent = Agent(name)
    assert agent.on("a", timeout=200)(budget) is budget
    assert agent.on("b", name="allowance")(budget).name == "allowance"
    assert shop.agent(agent).ask(Signal("a"))["left"] > 100 >= shop.agent(agent).ask(Signal("b"))["left"] > 30


def test_a_chain_as_a_route(shop, name, timeout):
    agent = Agent(name)
    agent.on("go", Chain([lambda n: {"twice": 2 * n}, lambda twice: {"more": twice + 1}]), timeout=timeout)
    assert shop.agent(agent).ask(Signal("go", {"n": 1})) == {"n": 1, "twice": 2, "more": 3}


def test_a_plugin_serves_several_agents(shop, name, timeout):
    audit = Plugin("audit", routes={"**": marking("audit")})

    @audit.on("reset", timeout=timeout)
    def reset():
        return {"ran": []}

    first, second = Agent(name, routes={"a": marking("a")}).include(audit), Agent(f"{name}b").include(audit)
    assert shop.agent(first).ask(Signal("a")) == {"ran": ["a", "audit"]}
    assert shop.agent(second).ask(Signal("a")) == shop.agent(first).ask(Signal("reset")) == {"ran": ["audit"]}
    with pytest.raises(ConfigurationError, match="already includes"):
        first.include(audit)


@pytest.mark.parametrize("pattern", ["", "a..b", ".a", "a*", "***", "a. b", "a\x00", None, mark])
def test_a_bad_pattern_is_refused_where_it_is_written(pattern):
    with pytest.raises(ConfigurationError, match="a pattern"):
        Agent("a").on(pattern)


@pytest.mark.parametrize(
    "options",
    [
        *({"name": ""}, {"name": "a/b"}, {"state": dict}, {"routes": 5}, {"routes": {"a": 5}}, {"dedupe": -1}),
        *({"strategy": Direct}, {"strategy": object()}, {"on_error": "restrat"}, {"on_error": lambda: None}),
    ],
)
def test_a_bad_agent_is_refused_where_it_is_written(options):
    with pytest.raises(ConfigurationError):
        Agent(**{"name": "a", **options})
