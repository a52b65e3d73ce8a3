"""Sealed, fresh frames between neighbours. It knows no method."""
