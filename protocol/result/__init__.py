"""What a result says about the grid, and how sure that is."""
