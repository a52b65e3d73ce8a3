"""The file formats of grid models."""
