"""How each library is set up: one context manager each, which imports it only when it is used."""
