"""Gathering every line end at one node, and spreading what a lookout makes of them."""
