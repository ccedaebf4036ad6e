"""Maximum likelihood for the stays."""
