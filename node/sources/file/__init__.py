"""A file that holds the present flows."""
