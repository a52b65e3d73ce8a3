"""Checking a running fleet against itself and against the model."""
