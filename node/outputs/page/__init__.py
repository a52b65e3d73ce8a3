"""The operator's page, and the files that it shares with a local mesh's live view."""
