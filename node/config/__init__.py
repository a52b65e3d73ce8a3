"""Config files and their validation."""
