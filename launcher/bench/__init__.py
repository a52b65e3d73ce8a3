"""The parts of `gridfly bench`."""
