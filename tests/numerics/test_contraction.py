"""A contraction is a product and a sum, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax.numerics.contraction import contract
from hawkes_jax.numerics.linalg import congruence

CASES = {
    "matrices": ((2, 3, 4, 1), (4, 5), -2),
    "two axes": ((3, 1, 4), (2, 4), (0, 2)),
    "no axis": ((3, 1), (4,), ()),
    "a long axis": ((300,), (2, 300), 1),
    "an empty axis": ((0, 2), (0, 1), 0),
}


def plain(left, right, axis):
    return jnp.sum(left * right, axis)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_values_and_derivatives_in_a_batch(case, unit):
    *shapes, axis = CASES[case]
    rng = np.random.default_rng(0)
    lefts, right = rng.normal(size=(3, *shapes[0])), rng.normal(size=shapes[1])

    def results(function):
        def loss(lefts, right):
            each = jax.vmap(lambda left: function(unit * left, right, axis))(lefts)
            return jnp.sum(jnp.sin(each).real)

        gradient = jax.value_and_grad(loss, (0, 1))
        return jax.jit(lambda *x: jax.jvp(gradient, x, x))(lefts, right)

    for got, expected in zip(
        *(jax.tree.leaves(results(f)) for f in (contract, plain)), strict=True
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-10)


def test_a_congruence_has_the_derivatives_of_its_products():
    def hessian(function):
        return jax.jit(jax.hessian(lambda x: function(jnp.sin(x[:2]), x + x.T)))(matrix)

    matrix = np.random.default_rng(0).normal(size=(3, 3))
    np.testing.assert_allclose(hessian(congruence), hessian(lambda m, s: m @ s @ m.T), atol=1e-13)
