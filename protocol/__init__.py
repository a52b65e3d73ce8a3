"""Pure protocol logic: no socket, clock or global randomness."""
