"""From a log to how many will be in the system."""
