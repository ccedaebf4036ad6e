"""Numerical methods. Nothing here knows what a model is."""
