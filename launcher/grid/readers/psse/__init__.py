"""PSS/E's .raw and .rawx files."""
