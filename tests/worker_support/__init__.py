"""Actions, fixtures and probes that the tests of the pool, the workers and `process/` share."""
