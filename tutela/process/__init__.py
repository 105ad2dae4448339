"""Child processes: how they are forked and killed, and how frames, code and the environment reach them."""
