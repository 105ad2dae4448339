"""Workflows that are written as functions: the definition, its node, and the replay that runs beside the function."""
