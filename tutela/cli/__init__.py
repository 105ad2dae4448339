"""The `tutela` command."""
