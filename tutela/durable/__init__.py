"""The durable core: ownership, the inbox, a turn's transaction and stored attempts. Agents and runs are built on it."""
