"""Builds the parts of one instance and connects them. No lower layer looks for a higher one by itself."""
