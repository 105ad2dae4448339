"""A few days of the daily report on a manual clock, with a restart and a change to summer time."""

import tempfile
from datetime import timedelta
from pathlib import Path

from app import NEW_YORK, reports

from tutela import Instance, Signal
from tutela.testing import ManualClock

clock = ManualClock("2030-03-08T12:00:00-05:00")


def say(text: str) -> None:
    print(f"{clock.now().astimezone(NEW_YORK):%a %H:%M %Z}  {text}")


def open_shop(store: Path) -> Instance:
    shop = Instance("shop", storage=store, clock=clock)
    shop.subscribe("notification.send", lambda signal: say(signal.data["text"]))  # before any tick can be caught up
    return shop


def main(store: Path) -> None:
    with open_shop(store) as shop:
        ref = shop.agent(reports)
        ref.ask(Signal("sale.recorded", {"amount": "19.99"}, id="order-1"))
        ref.ask(Signal("sale.recorded", {"amount": "19.99"}, id="order-1"))  # sent twice, counted once
        ref.ask(Signal("sale.recorded", {"amount": "5.01"}, id="order-2"))
        clock.advance(timedelta(days=2))
        ref.ask(Signal("sale.recorded", {"amount": "7.50"}, id="order-3"))
        say("The process stops")

    clock.advance(timedelta(hours=20))
    with open_shop(store) as shop:
        say("The process is back")
        ref = shop.agent(reports)
        clock.advance(timedelta(hours=1))
        say("Someone asks for today's report again")
        ref.ask(Signal("report.generate", time=clock.now()))
        ref.ask(Signal("report.cancel"))
        clock.advance(timedelta(days=3))
        say(f"Three days after report.cancel, jobs: {len(ref.jobs())}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "reports.db"))
