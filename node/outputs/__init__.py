"""Ways in which results leave the daemon."""
