"""A cluster's node and a client that falls behind or silent. Ray is not needed, and the limits are lowered."""

import asyncio

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Signal
from tutela.cluster import node, session
from tutela.cluster.client import _pickled
from tutela.cluster.protocol import NodeConfig, Subscriptions

TO_ALL_NEWS = Subscriptions(1, ["news"])


@pytest.fixture
def with_a_node(postgres_url):
    async def around(test):
        opened = node.Node(NodeConfig("limits", postgres_url, _pickled([]), {}, []), "0")
        try:
            await asyncio.wait_for(test(opened, (await opened.open("client")).session), WAIT_LIMIT)
        finally:
            await opened.close(2)

    return lambda test: asyncio.run(around(test))


def test_a_client_that_is_behind_misses_events(with_a_node, monkeypatch, caplog):
    monkeypatch.setattr(session, "_MAX_BACKLOG", 10)

    async def flood(opened, session_id):
        await opened.listen("client", TO_ALL_NEWS)
        for count, kept in ((1000, 10), (3, 3)):
            for _ in range(count):
                opened._services.instance.publish(Signal("news"))
            assert len((await opened.collect("client", session_id, TO_ALL_NEWS)).responses) == kept

    with_a_node(flood)
    assert caplog.text.count("has fallen behind") == 1


def test_a_silent_client_is_given_up(with_a_node, monkeypatch):
    monkeypatch.setattr(node, "_SWEEP_EVERY", 0.01)

    async def fall_silent(opened, session_id):
        assert await opened.deliver("client", session_id, TO_ALL_NEWS, [])
        monkeypatch.setattr(node, "_ABANDONED_AFTER", 0)
        await opened._sessions["client"]._has_responses.wait()
        assert await opened.deliver("client", session_id, TO_ALL_NEWS, []) is None

    with_a_node(fall_silent)
