"""What a mesh and its lookout would have said of a historian's export."""
