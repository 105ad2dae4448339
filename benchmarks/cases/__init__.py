"""The measuring functions. Each takes a size and a library, checks the library's answer, and returns figures."""
