"""Gossip at the speed of the links, while there is news. Each part spends from one budget."""
