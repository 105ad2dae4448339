"""Messages between actors. The behaviours are the same code under every library's base class."""

from __future__ import annotations

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from benchmarks.figures import (
    KIB_EACH,
    RATE,
    Figures,
    check,
    cost,
    percentiles,
    resident_bytes,
    round_trips,
    seconds_for,
)
from benchmarks.libraries.actors import Actors

RING, FLOOD = 100, 10_000


class Counter:
    count = 0

    def on_receive(self, amount: int) -> int:
        self.count += amount
        return self.count


class Adder:
    def on_receive(self, number: int) -> int:
        return number + 1


class Link:
    hops = 0

    def on_receive(self, message: Any) -> int:
        if type(message) is int:
            if message:
                self.hops += 1
                self.following.tell(message - 1)
            else:
                self.finished.put(None)
        elif message is not None:
            self.following: Any = message[0]
            self.finished: SimpleQueue[None] = message[1]
        return self.hops


class Asker:
    def on_receive(self, message: tuple[Any, int]) -> Figures:
        adder, size = message
        return round_trips(size, adder.ask)


def tell(size: int, actors: Actors) -> Figures:
    counter = actors(Counter)()

    def send_all() -> object:
        for _ in range(size):
            counter.tell(1)
        return counter.ask(0)

    return {RATE: size / seconds_for(send_all, size)}


def ring(size: int, actors: Actors) -> Figures:
    start = actors(Link)
    links = [start() for _ in range(RING)]
    finished: SimpleQueue[None] = SimpleQueue()
    for index, link in enumerate(links):
        link.ask((links[(index + 1) % RING], finished))
    began = time.perf_counter()
    links[0].tell(size)
    finished.get()
    elapsed = time.perf_counter() - began
    check(sum(link.ask(None) for link in links), size)
    return {RATE: size / elapsed}


def ask(size: int, actors: Actors) -> Figures:
    return round_trips(size, actors(Adder)().ask)


def ask_between(size: int, actors: Actors) -> Figures:
    return dict(actors(Asker)().ask((actors(Adder)(), size)))


def spawn(size: int, actors: Actors) -> Figures:
    return {RATE: size / _start_many(size, actors)}


def spawn_cost(size: int, actors: Actors) -> Figures:
    return cost(_start_many(size, actors), size)


def idle_memory(size: int, actors: Actors) -> Figures:
    return idle_memory_of(Adder, size, actors)


def idle_memory_of(adder: type, size: int, actors: Actors) -> Figures:
    start = actors(adder)
    check(start().ask(0), 1)
    before = resident_bytes()
    refs = [start() for _ in range(size)]
    check(sum(ref.ask(0) for ref in refs), size)  # Each mailbox is used once, as an unused one might be smaller.
    return {KIB_EACH: (resident_bytes() - before) / size / 1024}


def quiet_beside_flood(size: int, actors: Actors) -> Figures:
    quiet, flooded, enough = actors(Adder)(), actors(Counter)(), threading.Event()

    def flood() -> None:
        sent = 0
        while not enough.is_set():
            for _ in range(FLOOD):
                flooded.tell(1)
            sent += FLOOD
            check(flooded.ask(0), sent)  # This holds the sender back, since pykka's mailbox has no bound.

    waits = []
    with ThreadPoolExecutor(1) as thread:
        flooding = thread.submit(flood)
        try:
            for _ in range(size):
                time.sleep(0.001)
                waits.append(seconds_for(lambda: quiet.ask(1), 2))
        finally:
            enough.set()
        flooding.result()
    return percentiles(waits)


def _start_many(size: int, actors: Actors) -> float:
    start = actors(Adder)
    check(start().ask(0), 1)
    began = time.perf_counter()
    refs = [start() for _ in range(size)]
    check(refs[-1].ask(0), 1)
    elapsed = time.perf_counter() - began
    check(sum(ref.is_alive() for ref in refs), size)
    return elapsed
