"""Intensities without excitation that vary in time."""
