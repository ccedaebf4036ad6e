"""A loop of traced length has the derivatives of the same loop written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax.numerics.adjoint import counted_loop

START = np.array([0.3, -0.7, 1.1])


def step(index, rates, state):
    return {
        "z": jnp.sin(state["z"] * rates[0]) + 1j * rates[1] / (index + 3.0),
        "y": state["y"] * state["z"].real,
    }


def looped(x, count):
    state = {"z": x[2] + 0j, "y": x[2]}
    state = counted_loop(x[:2], state, count, step=step, blocks=3, block_size=2)
    return state["z"].imag + state["y"]


def written_out(x, counts):
    state, results = {"z": x[2] + 0j, "y": x[2]}, []
    for index in range(7):
        results.append(state["z"].imag + state["y"])
        state = step(index, x[:2], state)
    return jnp.stack(results)[counts]


MODES = [[jax.jacrev], [jax.jacfwd], *itertools.product([jax.jacrev, jax.jacfwd], repeat=2)]


@pytest.mark.parametrize("modes", MODES, ids=lambda modes: " of ".join(f.__name__ for f in modes))
def test_every_mode_in_a_batch_of_counts_across_the_edges_of_blocks(modes):
    functions = jax.vmap(looped, (None, 0)), written_out
    for mode in modes:
        functions = [*map(mode, functions)]
    np.testing.assert_allclose(*(jax.jit(f)(START, np.arange(7)) for f in functions), atol=1e-13)


def test_a_gradient_outside_jit():
    np.testing.assert_allclose(*(jax.grad(f)(START, jnp.array(5)) for f in (looped, written_out)))
