"""Simulation. It shares no code with the exact results, so each can test the other."""
