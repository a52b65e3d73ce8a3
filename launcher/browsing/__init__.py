"""Finding the active power and the breakers of IEC 61850 devices."""
