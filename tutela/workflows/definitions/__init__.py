"""The classes with which users define workflows."""
