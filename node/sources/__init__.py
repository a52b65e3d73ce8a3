"""Measurement sources: one folder for each kind, listed in `registry`."""
