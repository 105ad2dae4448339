"""Actors in processes of their own: `Child(..., process=True)`.

Such an actor's cell stays in the host, with its mailbox, children, timers and watches. A stand-in takes its turns
there, and passes each to the process.
"""
