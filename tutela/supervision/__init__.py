"""Supervisors, and the processes that they can kill."""
