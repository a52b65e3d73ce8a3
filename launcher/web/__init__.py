"""The live view of a local mesh."""
