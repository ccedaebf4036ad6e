"""Exact results: moments and what follows from them."""
