"""The state that nodes gossip, and how R_CF is read from it."""
