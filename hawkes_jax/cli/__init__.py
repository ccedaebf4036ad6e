"""The `hawkes-jax` command."""

from hawkes_jax.cli.app import main

__all__ = ["main"]
