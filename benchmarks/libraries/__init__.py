"""The setup of each library: one context manager each, which imports the library only when it is entered."""
