"""Actors with pykka's API, many of which share a few threads."""
