"""Maximum likelihood for several streams that excite each other. It runs in NumPy."""
