"""A loop of traced length has the derivatives of the same loop written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax.numerics.adjoint import counted_loop
from hawkes_jax.numerics.ode import Problem, Span, solve
from hawkes_jax.numerics.repeat import repeat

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


class Logistic(Problem):
    """y' = rate · y (1 − y) by exact steps. Those longer than 1 are refused."""

    rate: jax.Array

    def step(self, t0, t1, y):
        return y / (y + (1 - y) * jnp.exp(-self.rate * (t1 - t0))), None

    def judge(self, t0, t1, cell, scales):
        return (t1 - t0) ** 8, scales


def test_a_solve_hands_its_checkpoints_to_the_adjoint_whatever_its_batch_takes():
    def solved(x, end):
        return solve(Logistic(x[0]), x[1], Span(jnp.array(3.0), end, jnp.zeros(0)), None).state

    def exact(x, end):
        return Logistic(x[0]).step(0, end, x[1])[0]

    # The steps are 0.8 long, so these end on both sides of the edges of blocks.
    ends = 0.8 * np.array([0.5, 5.5, 30.5, 31.5, 32.5, 63.5, 64.5, 70.5])
    functions = [jax.jit(jax.vmap(jax.grad(f), (None, 0))) for f in (solved, exact)]
    for batch in (ends, *(np.minimum(ends, most) for most in ends)):
        np.testing.assert_allclose(*(f(np.array([0.05, 0.1]), batch) for f in functions), 1e-11)


def power(x, count):
    """x ** 2 ** count."""
    return repeat(lambda _, x: x * x, None, x, count)


@pytest.mark.parametrize("modes", MODES, ids=lambda modes: " of ".join(f.__name__ for f in modes))
def test_repeat_has_every_mode_across_the_ends_of_its_tape(modes):
    counts = np.array([0, 1, 11, 12, 13, 24, 25, 30])
    exponents, function = 2.0**counts, power
    x, expected = 1 + 1 / exponents, 1.0
    for order, mode in enumerate(modes):
        function, expected = mode(function), expected * (exponents - order)
    expected *= x ** (exponents - len(modes))
    # Thirty squares multiply the rounding by 2³⁰.
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(x, counts), expected, rtol=1e-7)


def test_repeat_spares_a_member_the_steps_of_its_neighbours():
    # The second member would overflow in them.
    slopes = jax.vmap(jax.grad(power))(jnp.array([1.5, 1e100, 1.0]), jnp.array([3, 1, 200]))
    np.testing.assert_allclose(slopes, [8 * 1.5**7, 2e100, 2.0**200])


def test_the_adjoint_of_repeat_may_leave_the_batch_of_its_value():
    def pull_back(x, count):
        return jax.vjp(lambda x: power(x, count), x)[1]

    both = jax.vmap(pull_back)(jnp.array([1.5, 1.0]), jnp.array([3, 30]))
    np.testing.assert_allclose(jax.tree.map(lambda x: x[0], both)(1.0), 8 * 1.5**7)


def test_a_second_derivative_of_repeat_is_nan_past_its_bound():
    assert np.isnan(jax.hessian(power)(jnp.ones(()), jnp.array(97)))
