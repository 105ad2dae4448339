"""Durable queues: tasks that wait their turn in the store, and the consumers that run them."""
