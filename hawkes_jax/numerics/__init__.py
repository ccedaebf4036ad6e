"""Numerical kernels. Nothing here knows what a model is."""
