"""A mesh of real processes on this machine."""
