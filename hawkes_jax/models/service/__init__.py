"""The laws of a stay."""
