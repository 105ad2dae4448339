"""The host's side of the workers. Nothing in this folder runs in a worker."""
