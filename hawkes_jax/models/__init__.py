"""Models: their parameters and the constraints on them."""
