"""Actors on pykka's API, many to a few threads."""
