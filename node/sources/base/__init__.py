"""What every kind of source shares: the interface, points, values and their quality."""
