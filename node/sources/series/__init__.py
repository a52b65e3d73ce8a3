"""A recorded time series."""
