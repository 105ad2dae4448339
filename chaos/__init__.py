"""A mixed workload under injected faults, judged by a ledger that Tutela has no hand in. See docs/chaos.md."""
