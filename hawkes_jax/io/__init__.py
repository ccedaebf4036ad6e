"""Files: logs that are read, and models that are saved."""
