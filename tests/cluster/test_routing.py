"""Where errands go as nodes come and go. Ray is not needed."""

import random
from collections import Counter, defaultdict

import pytest

from tutela import ActorDeadError, Future
from tutela.cluster import router as routing
from tutela.cluster.placement import RendezvousHash
from tutela.cluster.protocol import ASK, CALL, QUERY
from tutela.cluster.router import NodeConnection, Request, Router

KEYS = [("counter", str(index)) for index in range(3000)]


def test_seats_get_even_shares_and_a_new_one_takes_only_its_own():
    three, four = RendezvousHash("abc"), RendezvousHash("dcba")
    assert all(650 < share < 850 for share in Counter(map(four.seat_of, KEYS)).values())
    assert {four.seat_of(key) for key in KEYS if four.seat_of(key) != three.seat_of(key)} == {"d"}


def errand(kind, key=KEYS[0]):
    return Request(kind, key, b"", Future(), bytes)


def joined(router, seat):
    router.add(line := NodeConnection(seat, lambda: None))
    return line


@pytest.mark.parametrize("seed", range(20))
def test_each_agent_gets_its_signals_in_order_and_all_are_answered(seed):
    chance, router = random.Random(seed), Router()
    sent, applied, answered, places = defaultdict(list), defaultdict(list), [], defaultdict(int)

    def serve(line, *, answer):
        number, kind, key, place, oldest_open, *_ = line.outbox.pop(0)
        if kind == ASK:
            assert oldest_open <= place
            if place > places[key]:  # as its receipt decides
                places[key] = place
                applied[key].append(number)
        if answer:
            answered.append(router.answered(line, number).number)

    for _ in range(400):
        seat, roll = chance.choice("abcd"), chance.random()
        if roll < 0.5:
            router.take(each := errand(ASK if roll < 0.4 else QUERY, chance.choice(KEYS[:5])))
            sent[each.key] += [each.number] * (each.kind == ASK)
        elif (line := router.lines.get(seat)) is None:
            joined(router, seat)
        elif roll > 0.93:
            for _ in range(chance.randint(0, len(line.outbox))):
                serve(line, answer=False)
            router.drop(line)
        elif line.outbox:
            serve(line, answer=True)
    joined(router, "e")
    while busy := [line for line in router.lines.values() if line.outbox]:
        serve(chance.choice(busy), answer=True)
    assert applied == sent
    assert sorted(answered) == list(range(1, router._count + 1))
    assert not router.is_busy()


def test_a_call_goes_to_the_node_with_the_least_to_do():
    router = Router()
    busy, idle = joined(router, "a"), joined(router, "b")
    busy.other_calls = 5
    for _ in range(7):
        router.take(errand(CALL))
    assert (len(busy.outbox), len(idle.outbox)) == (1, 6)


@pytest.mark.capped
def test_nothing_waits_for_ever_when_no_node_is_left(monkeypatch):
    router, errands = Router(), [errand(kind) for kind in (ASK, QUERY, CALL)]
    line = joined(router, "a")
    router.take(errands[0])
    router.drop(line)
    for each in errands[1:]:
        router.take(each)
    router.review()
    assert not any(each.reply.done() for each in errands)
    monkeypatch.setattr(routing, "PATIENCE", -1)
    router.review()
    for each in errands:
        with pytest.raises(ActorDeadError, match="no node"):
            each.reply.get(timeout=0)


def test_a_signal_is_not_sent_again_once_its_receipt_may_be_gone():
    router, old = Router(), errand(ASK)
    line = joined(router, "a")
    router.take(old)
    old.sent_at -= routing.KEPT_FOR
    router.drop(line)
    assert joined(router, "b").outbox == []
    with pytest.raises(ActorDeadError, match="too old"):
        old.reply.get(timeout=0)
