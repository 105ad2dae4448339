"""What a step can be. A node is a definition; each time a run reaches it is a `Visit`."""
