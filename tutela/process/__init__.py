"""Child processes: forking them, killing their trees, and what travels to them."""
