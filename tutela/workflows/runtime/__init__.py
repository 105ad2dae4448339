"""The code that drives runs: it commits what the engine decides, and starts the steps."""
