"""A daemon's config file."""
