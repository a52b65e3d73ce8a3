"""IEC 60870-5-104, as the source and the outstation share it. Needs the iec104 extra."""
