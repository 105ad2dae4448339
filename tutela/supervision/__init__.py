"""Supervisors, which start, restart and stop actors."""
