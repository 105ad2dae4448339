"""One contract for keeping agents, on SQLite and PostgreSQL."""
