"""Tools for testing programs that use Tutela."""

from tutela.testing.clock import ManualClock
from tutela.testing.doubles import fake, make_context

__all__ = ["ManualClock", "fake", "make_context"]
