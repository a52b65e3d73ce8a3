"""When a source is read, and what the mesh is told of it."""
