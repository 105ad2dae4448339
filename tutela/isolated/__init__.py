"""Actors that run in processes of their own: `Child(..., process=True)`.

Such an actor's cell stays in the host, with its mailbox, children, timers and watches. A proxy actor runs in that cell
and forwards each message and hook to the process.
"""
