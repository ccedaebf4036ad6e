"""Timings of hawkes_jax beside the fastest correct peers. Run `python -m benchmarks`."""
