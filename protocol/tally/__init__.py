"""The tally: an echo wave each tick, which adds every node exactly once."""
