"""Worker processes: the host's pool, the process itself, and what passes between them."""
