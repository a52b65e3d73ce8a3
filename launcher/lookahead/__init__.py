"""Which outage would black the grid out, how near that is, and what would help."""
