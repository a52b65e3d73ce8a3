"""IEC 61850 devices, polled over MMS."""
