"""UDP, addresses, names and keys."""
