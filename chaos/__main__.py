"""`python -m chaos` runs each scenario, checks its ledger, and exits with 1 if a guarantee was broken."""

from __future__ import annotations

import argparse
import asyncio
import json
import sys
import time
from collections import Counter
from pathlib import Path

from chaos import checks
from chaos.faults import WEIGHTS
from chaos.plants import PLANTS
from chaos.scenario import Scenario, play
from chaos.stores import STORES
from tests import network

_SHOWN = 5


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m chaos", description="Run a mixed workload under injected faults.")
    stores = [name for name in STORES if name != "network" or network.is_available()]
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--faults", type=int, default=600, help="tried in each scenario; those that land are counted (%(default)s)")
    add("--stores", nargs="+", choices=list(STORES), default=stores, help="network needs root (%(default)s)")
    add("--hosts", nargs="+", type=int, default=[2], help="processes on one store, a scenario each (2)")
    add("--rounds", type=int, default=4, help="each ends with an audit (%(default)s)")
    add("--pace", type=float, default=0.03, help="seconds between faults (%(default)s)")
    add("--patience", type=float, default=20, help="seconds for late work to arrive at an audit (%(default)s)")
    add("--without", nargs="+", choices=list(WEIGHTS), default=[], metavar="FAULT", help="kinds to leave out")
    add("--only", nargs="+", choices=list(WEIGHTS), default=list(WEIGHTS), metavar="FAULT", help="kinds to draw from")
    add("--plant", nargs="+", choices=list(PLANTS), default=[], help="defects to put in, which must be found")
    add("--ledgers", type=Path, help="a folder in which to keep each scenario's ledger, as JSON Lines")
    options = parser.parse_args()
    if min(options.rounds, options.faults, *options.hosts) < 1:
        parser.error("--rounds, --faults and --hosts must be at least 1")
    if "network" in options.stores and "network" not in stores:
        parser.error(network.MISSING)
    return options


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.most_common())


def main() -> int:
    options, broken = _options(), 0
    faults: Counter[str] = Counter()
    work: Counter[str] = Counter()
    allowed: Counter[str] = Counter()
    without = tuple(kind for kind in WEIGHTS if kind in options.without or kind not in options.only)
    shared = options.seed, options.faults, options.rounds, options.pace, options.patience
    for store in options.stores:
        for hosts in options.hosts:
            scenario = Scenario(store, hosts, *shared, without, tuple(options.plant))
            began = time.monotonic()
            entries = asyncio.run(play(scenario))
            if options.ledgers is not None:
                options.ledgers.mkdir(parents=True, exist_ok=True)
                (options.ledgers / f"{scenario}.jsonl").write_text("".join(f"{json.dumps(each)}\n" for each in entries))
            faults += (landed := checks.faults_landed(entries))
            work += checks.work_checked(entries)
            allowed += checks.outcomes_allowed(entries)
            gained = max(checks.growth(entries, "rss").values(), default=0) / 2**20
            print(
                f"{scenario}: {landed.total():,} faults in {time.monotonic() - began:.0f} s, memory {gained:+.1f} MiB"
            )
            for name, found in checks.violations(entries).items():
                broken += len(found)
                print(f"  BROKEN {name} ({len(found)})", *found[:_SHOWN], sep="\n    ")
            sys.stdout.flush()
    print(f"Faults: {faults.total():,} ({_listed(faults)})\nChecked: {_listed(work)}")
    print(f"Allowed by the manual: {_listed(allowed) or 'nothing'}\nBroken promises: {broken}")
    return 1 if broken else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (KeyboardInterrupt, asyncio.CancelledError):
        sys.exit("stopped")
