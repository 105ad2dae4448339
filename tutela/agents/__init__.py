"""Actors with typed state, whose work runs in supervised tasks."""
