"""Methods that stand in for a library's, since they compile or run faster."""

import jax
import mpmath
import numpy as np
import pytest

from hawkes_jax.exact.characteristic_field import _inverses
from hawkes_jax.numerics.special import log_gamma_prefactor


@pytest.mark.parametrize("size", [1, 2, 8, 9])
def test_the_newton_matrices_are_inverted(size):
    real, imaginary = np.random.default_rng(size).uniform(-1, 1, (2, 3, 4, size, size))
    matrices = np.eye(size) - (real + 1j * imaginary) / (1.5 * size)
    found = jax.jit(_inverses)(np.moveaxis(matrices, 1, -1))
    np.testing.assert_allclose(np.moveaxis(found, -1, 1), np.linalg.inv(matrices), atol=1e-14)


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-14), (False, 3e-6)])
def test_the_gamma_prefactor_and_its_slope_on_both_sides_of_the_switch(wide, tolerance):
    shapes = np.array([2.0**-40, 2.0**-7, 0.5, 1, 2.5, 9.75, 10, 10.25, 300, 2.0**30])
    with jax.enable_x64(wide):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_gamma_prefactor)))(shapes, shapes)
    with mpmath.workdps(40):
        exact = [(a * mpmath.log(a) - a - mpmath.loggamma(a)) for a in map(mpmath.mpf, shapes)]
        slope = [mpmath.log(a) - mpmath.digamma(a) for a in map(mpmath.mpf, shapes)]
    for found, wanted in (values, exact), (slopes, slope):
        np.testing.assert_allclose(found, np.array(wanted, float), rtol=tolerance, atol=tolerance)
