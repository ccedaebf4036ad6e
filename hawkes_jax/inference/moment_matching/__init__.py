"""Fits without event times, by the generalised method of moments."""
