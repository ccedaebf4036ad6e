"""Event logs, and the files they come from."""
