"""Durable workflows: their definitions, the engine that holds their rules, and the runtime that drives their runs."""
