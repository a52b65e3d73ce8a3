"""Meshes on a virtual clock."""
