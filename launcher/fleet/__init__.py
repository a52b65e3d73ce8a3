"""A whole mesh on paper: its topology, graph, added links and inventory."""
