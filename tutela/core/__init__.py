"""The parts that every layer shares: errors, the codec, the clock, signals and the bus."""
