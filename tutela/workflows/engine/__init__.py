"""The rules by which a run advances. Nothing in this folder does I/O."""
