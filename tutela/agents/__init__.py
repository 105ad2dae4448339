"""Agents: definitions, routes, typed state and directives, as a behavior of the durable core."""
