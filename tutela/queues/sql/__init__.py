"""The statements behind queues, in SQL that both databases accept. `storage/schema.py` describes the tables."""
