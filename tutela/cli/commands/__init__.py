"""One module for each subcommand. The docstring of a command's function is its `--help` text."""
