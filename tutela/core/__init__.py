"""What every layer shares: errors, the codec, the clock, signals and the bus."""
