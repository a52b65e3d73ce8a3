"""Grid cases and their DC power flow."""

# An unrated line's limit, as a multiple of its base flow.
DEFAULT_TOLERANCE = 2.0
