"""Arrivals with K decays and D streams, for tests of the state-space form."""

import hawkes_jax as hj


def general(baselines, jumps, decays, initial_excitation=None, **keywords):
    return hj.MultivariateHawkes(
        baselines, jumps, decays, initial_excitation=initial_excitation, **keywords
    )


# No symmetry, so a transposed index shows. The branching ratio is about 0.7.
JUMPS = [[[0.6, 0.15], [0.8, 0.3]], [[0.02, 0.09], [0.04, 0.11]]]
TWO_BY_TWO = general([1.1, 0.4], JUMPS, [2.25, 0.5], [[0.7, 0.0], [0.2, 1.3]])
TWO_DECAYS = general([1.2], [[[0.9]], [[0.125]]], [3.0, 0.4], [[1.5], [0.25]])
