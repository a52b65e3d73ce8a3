"""Pure protocol logic: no socket, clock or global randomness."""

from protocol import moved  # noqa: F401
