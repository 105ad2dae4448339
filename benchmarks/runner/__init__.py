"""Runs the cases, judges the figures and reports them."""
