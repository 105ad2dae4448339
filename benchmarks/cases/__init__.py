"""What is measured. Each function takes a size and a library, checks its answer, and returns its figures."""
