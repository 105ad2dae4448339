"""The engine nodes behind the public classes. Each holds the run-time behaviour of one kind of step."""
