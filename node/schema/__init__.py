"""What all config models are made of, and errors that name the file, the field and the fix."""
