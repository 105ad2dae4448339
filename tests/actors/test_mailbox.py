import asyncio
import math
import threading

import pytest

from tests.actors.samples import Gate, Puppet, ask, hold, in_threads, puppet, seen
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import Actor, ActorDeadError, Child, ConfigurationError, MailboxFullError, Supervisor, Timeout


def full(instance, **attributes):
    ref = instance.spawn(puppet(mailbox_size=2, **attributes))
    gate = hold(ref)
    ref.tell(1)
    ref.tell(2)
    return ref, gate


def drained(ref, gate):
    gate.open()
    until(ref.actor_inbox.empty)
    return seen(ref)


def test_defaults():
    assert (Actor.mailbox_size, Actor.overflow, Actor.send_timeout, Actor.pinned) == (100_000, "block", 5, False)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mailbox_size", 0),
        ("mailbox_size", "9"),
        ("overflow", "drop"),
        ("send_timeout", -1),
        ("send_timeout", math.nan),
    ],
)
def test_a_bad_attribute_is_refused_where_the_class_is_written(name, value):
    with pytest.raises(ConfigurationError, match=name):
        puppet(**{name: value})


@pytest.mark.parametrize("attributes", [{"overflow": "reject"}, {"send_timeout": 0.01}], ids=["reject", "block"])
def test_a_refused_message_raises_and_is_a_dead_letter(instance, attributes):
    letters = Heard(instance, "tutela.dead_letter")
    ref, gate = full(instance, **attributes)
    with pytest.raises(MailboxFullError, match="'Puppet' is full"):
        ref.tell(3)
    assert letters.next().data["message"] == 3
    assert drained(ref, gate) == [1, 2]


def test_an_asks_timeout_covers_the_wait_for_room(instance):
    ref, gate = full(instance, send_timeout=math.inf)
    with pytest.raises(Timeout):
        ref.ask(3, timeout=0.01)
    assert drained(ref, gate) == [1, 2]


def test_a_blocked_sender_hears_of_the_receivers_end(instance):
    supervisor = instance.spawn(Supervisor())
    ref = supervisor.add(Child(puppet(mailbox_size=1, send_timeout=math.inf), shutdown=0))
    gate = hold(ref)
    ref.tell(1)

    def send():
        with pytest.raises(ActorDeadError):
            ref.tell(2)

    in_threads(send, lambda: until(lambda: ref._cell.senders) and supervisor.remove(ref.name))
    gate.open()


def test_drop_oldest_tells_the_asker_and_the_log(instance, caplog):
    ref = instance.spawn(puppet(mailbox_size=2, overflow="drop_oldest"))
    gate = hold(ref)
    dropped = ref.ask(0, block=False)
    for number in range(1, 6):
        ref.tell(number)
    with pytest.raises(MailboxFullError):
        dropped.get(timeout=0)
    assert drained(ref, gate) == [4, 5]
    assert caplog.text.count("oldest message was dropped") == 1


def test_a_stop_passes_the_bound_and_is_never_dropped(instance):
    ref, gate = full(instance, overflow="drop_oldest")
    stopped = ref.stop(block=False)
    with pytest.raises(ActorDeadError):
        for number in range(5):
            ref.tell(number)
    gate.open()
    assert stopped.get(timeout=WAIT_LIMIT) is True


def test_a_send_never_blocks_an_event_loop(instance):
    ref, gate = full(instance, send_timeout=math.inf)

    async def main():
        ref.tell(3)

    with pytest.raises(MailboxFullError):
        asyncio.run(main())
    gate.open()


def test_a_send_never_blocks_the_receiver_itself(instance):
    ref = instance.spawn(puppet(mailbox_size=2, send_timeout=math.inf))
    with pytest.raises(MailboxFullError):
        ask(ref, lambda _: [ref.tell(number) for number in range(3)])


def test_senders_that_outrun_the_receiver_stay_bounded_and_in_order(instance):
    depths = []

    class Narrow(Puppet):
        mailbox_size, send_timeout = 5, WAIT_LIMIT

        def on_receive(self, message):
            depths.append(self.actor_inbox.qsize())
            return super().on_receive(message)

    ref = instance.spawn(Narrow)
    in_threads(*(lambda who=who: [ref.tell((who, number)) for number in range(300)] for who in range(4)))
    got = seen(ref)
    assert all([number for sender, number in got if sender == who] == list(range(300)) for who in range(4))
    assert max(depths) <= 5 + 4  # each sender may be between its check and its append


def test_messages_to_a_dead_actor_are_dead_letters(instance, caplog):
    letters = Heard(instance, "tutela.dead_letter")
    ref = instance.spawn(Puppet)
    gate = hold(ref)
    stopped = ref.stop(block=False)
    ref.tell("behind")
    gate.open()
    stopped.get(timeout=WAIT_LIMIT)
    with pytest.raises(ActorDeadError):
        ref.tell("late")
    assert [(data["actor"], data["message"]) for data in (letters.next().data, letters.next().data)] == [
        ("Puppet", "behind"),
        ("Puppet", "late"),
    ]
    assert "1 message(s) left" in caplog.text


def test_an_exited_message_passes_the_queue_and_the_bound(instance):
    watched, watcher = instance.spawn(Puppet), instance.spawn(puppet(mailbox_size=1, overflow="reject"))
    ask(watcher, lambda actor: actor.watch(watched))
    gate = hold(watcher)
    watcher.tell("queued")
    watched.stop()
    notice, queued = drained(watcher, gate)
    assert (notice.ref, queued) == (watched, "queued")


def test_a_supervisors_stop_passes_the_queue_and_the_bound(instance):
    supervisor, handled, stopped = instance.spawn(Supervisor()), [], threading.Event()
    ref = supervisor.add(puppet(mailbox_size=1, on_stop=lambda _: stopped.set()))
    gate = Gate()
    ref.tell(gate)
    gate.reached()
    ref.tell(handled.append)
    in_threads(lambda: supervisor.remove(ref.name), lambda: until(lambda: ref._cell.system_queue) and gate.open())
    assert stopped.is_set() and handled == []
