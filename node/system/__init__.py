"""The machine: its clock, randomness, files, threads and log."""
