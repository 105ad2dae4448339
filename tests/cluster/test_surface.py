"""A cluster does what an instance does."""

import asyncio
import os
from collections import Counter

import pytest

import tutela
from tests.cluster import app
from tests.cluster.app import Tally, counter
from tests.waiting import Heard, is_running, until
from tutela import Agent, Chain, Signal, Workflow


def node_pids(cluster):
    return {node.pid for node in cluster.tree().children if node.kind == "node"}


def test_agents_spread_over_the_nodes_and_the_tree_shows_them(cluster, ids):
    refs = [cluster.agent(counter, each) for each in ids(90)]
    states = [reply.get() for reply in [ref.ask(Signal("add", {"by": 2}), block=False) for ref in refs]]
    assert {(type(state), state.count) for state in states} == {(Tally, 2)}
    shares = Counter(state.pid for state in states)
    assert shares.keys() == node_pids(cluster)
    assert len(shares) == 3
    shown = {each.name: node.pid for node in cluster.tree().children for each in node.walk()}
    assert [shown[f"counter/{ref.id}"] for ref in refs] == [state.pid for state in states]
    assert set(refs) <= set(cluster.agents())


def test_signals_keep_their_order_beyond_the_window(cluster, ids):
    ref = cluster.agent("counter", *ids(1))
    for place in range(1600):
        ref.tell(Signal("add", {"place": place}))
    state = ref.ask(Signal("add"))
    assert (state.count, state.last, state.disorder) == (1601, 1599, 0)


def test_a_ref_has_state_jobs_hibernate_stop_and_delete(cluster, ids):
    [name] = ids(1)
    ref = cluster.agent(counter, name, state={"count": 40})
    assert ref.state().count == 40
    assert ref.ask(Signal("add")).count == 41
    assert ref.hibernate()
    assert ref.ask(Signal("add")).count == 42
    ref.stop()
    until(lambda: name not in [each.id for each in cluster.agents()])
    ref = cluster.agent(counter, name, state={"count": 5})
    assert ref.ask(Signal("add")).count == 43
    ref.delete()
    assert cluster.agent(counter, name).state() == Tally()
    ticker = cluster.agent(app.ticker, name)
    ticker.ask(Signal("begin"))
    assert [job.job_id for job in ticker.jobs()] == ["tick"]
    ticker.delete()


def test_a_failed_turn_reaches_the_asker_or_the_bus(cluster, ids):
    ref, heard = cluster.agent(counter, *ids(1)), Heard(cluster, "tutela.agent.failed")
    ref.tell(Signal("nonsense"))
    assert heard.next().data["error"]["type"] == "NoRouteError"
    with pytest.raises(tutela.ActionError, match="no luck") as caught:
        ref.ask(Signal("fail"))
    assert isinstance(caught.value.__cause__, ValueError)
    with pytest.raises(tutela.InvalidInputError, match=r"signal\['data'\]\['by'\]"):
        ref.ask(Signal("add", {"by": object()}))
    assert ref.ask(Signal("add")).count == 1


def test_emit_reaches_an_agent_at_its_home_on_any_node(cluster, ids):
    sender, *names = ids(25)
    once, overlapping = Heard(cluster, "passed.on"), Heard(cluster, "passed.*")
    cluster.agent(counter, sender).ask(Signal("pass.on", {"to": names}))
    refs = [cluster.agent(counter, each) for each in names]
    homes = [until(lambda ref=ref: ref.state().pid) for ref in refs]
    assert len(set(homes)) == 3
    assert [(state.count, state.pid) for state in (ref.ask(Signal("add")) for ref in refs)] == [(2, p) for p in homes]
    assert once.next().data == overlapping.next().data == names
    assert once.so_far() == []


def test_children_stay_with_their_parent_and_can_be_asked(cluster, ids):
    for name in ids(4):
        parent = cluster.agent(counter, name)
        parent.ask(Signal("adopt"))
        child = cluster.agent(counter, f"counter/{name}/child").ask(Signal("add"))
        assert child.pid == parent.ask(Signal("add")).pid
        until(lambda name=name: cluster.agent(counter, f"counter/{name}/child").state().count == 8)


def test_a_trace_crosses_to_the_node(cluster, ids):
    heard, trace = Heard(cluster, "traced"), f"00-{'a' * 32}-{'b' * 16}-01"
    cluster.agent(counter, *ids(1)).ask(Signal("trace", traceparent=trace))
    assert heard.next().data == trace


def test_actions_go_where_there_is_room(cluster, tmp_path):
    tasks = [cluster.submit(app.hold, {"folder": str(tmp_path), "name": name}) for name in "abc"]
    hosts = {until(lambda name=name: app.attempts(tmp_path, name))[0][0] for name in "abc"}
    assert tasks[0].cancel()
    (tmp_path / "open").touch()
    assert hosts == node_pids(cluster)
    assert [task.result() for task in tasks[1:]] == [{"attempt": 1}] * 2


def test_an_action_takes_its_context_and_what_is_left_of_its_deadline(cluster):
    seen = cluster.run(app.where, context={"tenant": "acme"}, deadline=20)
    assert seen["values"] == {"tenant": "acme"}
    assert 0 < seen["remaining"] < 20
    assert cluster.run(Chain([app.where]))["host"] in node_pids(cluster)


def test_a_timeout_kills_on_the_node(cluster, tmp_path):
    with pytest.raises(tutela.ActionTimeoutError):
        cluster.run(app.hold, {"folder": str(tmp_path), "name": "late"}, timeout=0.5, retries=0)
    [(_, worker, _)] = app.attempts(tmp_path, "late")
    assert not is_running(worker)


def test_what_cannot_be_imported_travels_by_value(cluster):
    class Receipt(Tally):
        pass

    def issue(count: int) -> Receipt:
        return Receipt(count=count, pid=os.getpid())

    receipt = cluster.run(issue, {"count": 3})
    assert (type(receipt), receipt.count) == (Receipt, 3)
    assert receipt.pid != os.getpid()
    with pytest.raises(tutela.InvalidInputError, match="count"):
        cluster.run(issue, {"count": "many"})


def test_a_run_is_started_answered_found_and_awaited(cluster, ids):
    [name] = ids(1)
    run = cluster.start(app.release, {"version": 2}, id=name)
    [request] = run.wait().requests
    assert run in cluster.runs("suspended")
    assert cluster.start(app.release, id=name) == run
    with pytest.raises(tutela.Timeout):
        run.result(timeout=0.05)
    with pytest.raises(tutela.InvalidInputError):
        run.respond(request, "perhaps")
    cluster.find_run(name).respond(request, "approved")
    run.send(Signal("go"))
    result = run.result()
    assert (result["version"], result["where"]["host"] in node_pids(cluster)) == (2, True)


def test_runs_spread_and_keep_their_deadline(cluster, tmp_path):
    assert len({cluster.run(app.locate)["where"]["host"] for _ in range(20)}) > 1
    with pytest.raises(tutela.SuspendedError) as caught:
        cluster.run(app.release)
    caught.value.run.cancel()
    with pytest.raises(tutela.DeadlineError):
        cluster.start(app.release, deadline=0.2).result()


def test_a_workflow_can_be_an_agents_strategy(cluster, ids):
    ref = cluster.agent(app.finder, *ids(1))
    ref.ask(Signal("look"))
    assert until(ref.state)["where"]["host"] in node_pids(cluster)
    assert ref.snapshot().status == "success"
    assert [job.job_id for job in ref.jobs()] == ["look"]


def test_it_can_be_awaited(cluster, ids):
    async def use():
        state = await cluster.agent(counter, *ids(1)).ask(Signal("add"), block=False)
        run = await cluster.start(app.locate, block=False)
        return state.count, set(await cluster.submit(app.where)) == set((await run)["where"])

    assert asyncio.run(use()) == (1, True)


def test_what_the_nodes_were_not_given_is_refused(cluster):
    stranger = Workflow("locate", initial="a", nodes={"a": app.where}, transitions={("a", "ok"): "done"})
    for use in (lambda: cluster.agent(Agent("other")), lambda: cluster.start(stranger), lambda: cluster.run(stranger)):
        with pytest.raises(tutela.ConfigurationError, match=r"Cluster\(agents="):
            use()


def test_what_a_node_streams_is_read_live_by_the_client(cluster, tmp_path):
    params = {"gate": str(tmp_path / "gate")}
    task, run = cluster.submit(app.recite, params), cluster.start(app.recital, params)
    readers = [iter(each.stream()) for each in (task, run, cluster.submit(app.recital, params))]
    assert [next(reader).data for reader in readers] == ["first"] * 3
    assert task.progress == run.snapshot().steps["recite"].progress == tutela.Progress(1, 2)
    (tmp_path / "gate").touch()
    assert [[each.data for each in reader] for reader in readers] == [["last"]] * 3
