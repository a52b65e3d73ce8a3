"""What a control room works with in a shift: events, and the alarm's states by IEC 62682."""
