"""The list of events and of operators' acts, of which every node keeps the same copy."""
