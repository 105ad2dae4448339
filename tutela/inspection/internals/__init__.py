"""The only code above `tutela.instance` that reads the private state of an instance, an agent or a workflow.

Keeping it here lets those classes change without a change to the rest of `inspection`, to `web` or to `cli`.
"""
