"""The signals file of `tutela run`: decoding its bytes, parsing its records, and sending them to agents."""
