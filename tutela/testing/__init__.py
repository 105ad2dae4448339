"""Tools for testing programs that use Tutela."""

from tutela.testing.clock import ManualClock
from tutela.testing.doubles import fake, make_context
from tutela.testing.replaying import replay

__all__ = ["ManualClock", "fake", "make_context", "replay"]
