"""A mixed workload under injected faults, checked against a ledger that is independent of Tutela. See docs/chaos.md."""
