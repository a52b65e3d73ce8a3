"""Frames, their sealing, and the proof that they are fresh."""
