"""The store: agents, runs, leases and mail between processes, kept in SQLite or PostgreSQL."""
