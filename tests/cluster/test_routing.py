"""Where requests go as nodes come and go. Ray is not needed."""

import random
from collections import Counter, defaultdict

import pytest

from tutela import ActorDeadError, Future
from tutela.cluster import router as routing
from tutela.cluster.placement import RendezvousHash
from tutela.cluster.protocol import ASK, CALL, QUERY
from tutela.cluster.router import NodeConnection, Request, Router

KEYS = [("counter", str(index)) for index in range(3000)]


def test_nodes_get_even_shares_and_a_new_one_takes_only_its_own():
    three, four = RendezvousHash("abc"), RendezvousHash("dcba")
    assert all(650 < share < 850 for share in Counter(map(four.node_of, KEYS)).values())
    assert {four.node_of(key) for key in KEYS if four.node_of(key) != three.node_of(key)} == {"d"}


def request(kind, key=KEYS[0]):
    return Request(kind, key, b"", Future(), bytes)


def joined(router, node_id):
    router.add(connection := NodeConnection(node_id, lambda: None))
    return connection


@pytest.mark.parametrize("seed", range(20))
def test_each_agent_gets_its_signals_in_order_and_all_are_answered(seed):
    chance, router = random.Random(seed), Router()
    sent, applied, answered, sequences = defaultdict(list), defaultdict(list), [], defaultdict(int)

    def serve(connection, *, answer):
        number, kind, key, sequence, oldest_open, *_ = connection.outbox.pop(0)
        if kind == ASK:
            assert oldest_open <= sequence
            if sequence > sequences[key]:  # A node skips a sequence number that it has already applied.
                sequences[key] = sequence
                applied[key].append(number)
        if answer:
            answered.append(router.answered(connection, number).number)

    for _ in range(400):
        node_id, draw = chance.choice("abcd"), chance.random()
        if draw < 0.5:
            router.take(each := request(ASK if draw < 0.4 else QUERY, chance.choice(KEYS[:5])))
            sent[each.key] += [each.number] if each.kind == ASK else []
        elif (connection := router.connections.get(node_id)) is None:
            joined(router, node_id)
        elif draw > 0.93:
            for _ in range(chance.randint(0, len(connection.outbox))):
                serve(connection, answer=False)
            router.drop(connection)
        elif connection.outbox:
            serve(connection, answer=True)
    joined(router, "e")
    while busy := [connection for connection in router.connections.values() if connection.outbox]:
        serve(chance.choice(busy), answer=True)
    assert applied == sent
    assert sorted(answered) == list(range(1, router._count + 1))
    assert not router.is_busy()


def test_a_call_goes_to_the_node_with_the_least_to_do():
    router = Router()
    busy, idle = joined(router, "a"), joined(router, "b")
    busy.other_calls = 5
    for _ in range(7):
        router.take(request(CALL))
    assert (len(busy.outbox), len(idle.outbox)) == (1, 6)


@pytest.mark.capped
def test_nothing_waits_for_ever_when_no_node_is_left(monkeypatch):
    router, requests = Router(), [request(kind) for kind in (ASK, QUERY, CALL)]
    connection = joined(router, "a")
    router.take(requests[0])
    router.drop(connection)
    for each in requests[1:]:
        router.take(each)
    router.expire_waiting()
    assert not any(each.reply.done() for each in requests)
    monkeypatch.setattr(routing, "WAIT_LIMIT", -1)
    router.expire_waiting()
    for each in requests:
        with pytest.raises(ActorDeadError, match="no node"):
            each.reply.get(timeout=0)


def test_a_signal_is_not_sent_again_once_its_receipt_may_be_gone():
    router, old = Router(), request(ASK)
    connection = joined(router, "a")
    router.take(old)
    old.sent_at -= routing.KEPT_FOR
    router.drop(connection)
    assert joined(router, "b").outbox == []
    with pytest.raises(ActorDeadError, match="too old"):
        old.reply.get(timeout=0)
