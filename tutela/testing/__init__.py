"""Tools for testing programs that use Tutela."""

from tutela.testing.clock import ManualClock

__all__ = ["ManualClock"]
