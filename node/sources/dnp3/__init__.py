"""DNP3 outstations."""
