"""Lines that another program sends."""
