"""Maximum likelihood for the arrivals."""
