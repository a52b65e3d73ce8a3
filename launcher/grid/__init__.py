"""Grid cases and their DC power flow."""
