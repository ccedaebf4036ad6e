"""The numerical methods on random problems, against dense linear algebra and their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import linalg, special

from hawkes_jax.numerics import laguerre
from hawkes_jax.numerics.expm import MetzlerMatrix
from hawkes_jax.numerics.lyapunov import solve_differential_lyapunov
from hawkes_jax.numerics.newton import Box, Expansion, maximize_newton
from hawkes_jax.numerics.nonnegative import nonnegative_newton_point
from hawkes_jax.numerics.perron import perron_root
from hawkes_jax.numerics.uniformization import terms_needed, uniformized_lyapunov
from tests.cases import near
from tests.properties.strategies import for_all, generators, rates

SIZE = 12
root_and_slopes = jax.jit(jax.value_and_grad(perron_root))
PATTERNS = {
    "dense": lambda rng: np.ones((SIZE, SIZE)),
    "sparse": lambda rng: rng.random((SIZE, SIZE)) < 0.15,
    "cycle": lambda rng: np.roll(np.eye(SIZE), 1, axis=1),
    "triangular": lambda rng: np.tri(SIZE),
    "acyclic": lambda rng: np.tri(SIZE, k=-1),
}


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@for_all(generators, st.sampled_from(list(PATTERNS)), st.sampled_from([0, 1, 3, 6]), rates)
def test_the_perron_root_is_unchanged_by_a_diagonal_similarity(wide, rng, pattern, spread, scale):
    matrix = scale * rng.random((SIZE, SIZE)) * PATTERNS[pattern](rng)
    sizes = 10 ** rng.uniform(0, spread, SIZE)
    with jax.enable_x64(wide):
        root, _ = root_and_slopes(matrix * sizes / sizes[:, None])
    assert float(root) == near(np.abs(linalg.eigvals(matrix)).max(), 1e-10 if wide else 1e-5)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@for_all(generators, st.booleans(), st.booleans())
def test_a_row_of_like_streams_has_its_known_root_or_nan(wide, rng, has_diagonal, is_one_way):
    own, down, up = 10 ** rng.uniform(-4, 0, 3) * [has_diagonal, 1, not is_one_way]
    matrix = own * np.eye(SIZE) + down * np.eye(SIZE, k=-1) + up * np.eye(SIZE, k=1)
    with jax.enable_x64(wide):
        root = float(root_and_slopes(matrix)[0])
    if wide or is_one_way or not np.isnan(root):
        expected = own + 2 * np.sqrt(down * up) * np.cos(np.pi / (SIZE + 1))
        assert root == near(expected, 1e-13 if wide else 1e-5)


@for_all(generators, st.sampled_from(["dense", "cycle", "triangular"]), rates)
def test_its_gradient_is_the_product_of_the_eigenvectors(rng, pattern, scale):
    matrix = scale * rng.random((SIZE, SIZE)) * PATTERNS[pattern](rng)
    values, left, right = linalg.eig(matrix, left=True)
    left, right = (np.abs(x[:, np.argmax(values.real)]) for x in (left, right))
    expected = np.outer(left, right) / (left @ right)
    np.testing.assert_allclose(root_and_slopes(matrix)[1], expected, 1e-7, 1e-9 * expected.max())


@jax.jit
def lyapunov_both_ways(drift, noise, start, t):
    _, [doubled] = solve_differential_lyapunov(drift, noise, start[:, None], t, depth=SIZE)
    terms = terms_needed(drift, t, SIZE)
    return doubled, uniformized_lyapunov(
        drift, lambda x: jnp.tensordot(x, noise, 1), start, t, terms, most_terms=512
    )


@pytest.mark.slow
@pytest.mark.parametrize("sources", [2, 10])
@for_all(generators, rates, st.floats(-3, 1.2))
def test_the_lyapunov_solvers_give_the_exponential_of_a_kronecker_sum(sources, rng, rate, power):
    is_source = np.arange(SIZE) < sources
    same_block = is_source == is_source[:, None]
    flows = rng.random((SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.3) * (1 - np.eye(SIZE))
    flows[:sources, sources:] = 0
    leak = rng.uniform(-0.2, 1, SIZE)
    matrix = flows - np.diag((flows * same_block).sum(axis=0) + leak)
    noise, start = rng.random((sources, SIZE, SIZE)), rng.random(sources)
    noise += noise.mT
    joint = linalg.block_diag(
        matrix[:sources, :sources], np.kron(matrix, np.eye(SIZE)) + np.kron(np.eye(SIZE), matrix)
    )
    joint[sources:, :sources] = noise.reshape(sources, -1).T
    expected = linalg.expm(joint * 10**power)[sources:, :sources] @ start
    drift = MetzlerMatrix(rate * matrix, same_block, rate * leak)
    for solution in lyapunov_both_ways(drift, rate * noise, start, 10**power / rate):
        np.testing.assert_allclose(solution.ravel(), expected, 1e-9)


@for_all(generators, st.floats(-2, 3), st.floats(-4, 0.5))
def test_the_laguerre_operators_act_as_on_scipys_polynomials(rng, of_shape, of_step):
    shape, step = jnp.asarray(10**of_shape), jnp.asarray(10**of_step)
    degrees, a = np.arange(SIZE)[:, None], float(shape)
    norms = (-1) ** degrees * np.sqrt(special.binom(degrees + a - 1, degrees))

    def basis(x):
        return special.eval_genlaguerre(degrees, a - 1, x) / norms

    points = a + np.sqrt(a) * rng.normal(size=5)
    # The last coefficient is zero, so that the product with x stays inside the basis.
    series = np.append(rng.normal(size=SIZE - 1), 0)
    values, shifted = series @ basis(points), series @ basis(points + float(step))
    slopes = -series[1:] @ (special.eval_genlaguerre(degrees[:-1], a, points) / norms[1:])
    for image, expected in [
        (laguerre.times_x(shape, series[:, None])[:, 0], points * values),
        (laguerre.euler_operator(shape, SIZE) @ series, points * slopes),
        (
            jax.jit(laguerre.forward_difference, static_argnums=2)(shape, step, SIZE) @ series,
            shifted - values,
        ),
    ]:
        np.testing.assert_allclose(
            image @ basis(points), expected, 1e-7, 1e-9 * np.abs(values).max()
        )


def quadratic(rng, rank):
    """A gradient, an information matrix of this rank, and the sizes of the coordinates."""
    sizes = 10 ** rng.uniform(-6, 6, SIZE)
    scores = rng.random((rank, SIZE)) / sizes
    return rng.normal(size=rank) @ scores - rng.random(SIZE) / sizes, scores.T @ scores, sizes


@for_all(generators, st.sampled_from([1, 5, 40]))
def test_the_nonnegative_newton_point_meets_the_kkt_conditions(rng, rank):
    gradient, information, sizes = quadratic(rng, rank)
    point = sizes * rng.random(SIZE) * (rng.random(SIZE) < 0.5)
    best = nonnegative_newton_point(point, gradient, information)
    slopes = (gradient - information @ (best - point)) * sizes
    assert np.all(best >= 0)
    assert np.all(np.where(best > 0, np.abs(slopes), slopes) < 1e-6)


@for_all(generators)
def test_newtons_method_in_a_box_meets_them_too(rng):
    gradient, information, sizes = quadratic(rng, 40)

    def expand(x):
        value = gradient @ x - x @ information @ x / 2
        return Expansion(value, gradient - information @ x, information, information)

    low, high = -sizes * rng.random(SIZE), sizes * rng.random(SIZE)
    best = maximize_newton(expand, 0 * sizes, Box(low, high, sizes / 4))
    slopes = expand(best.point).gradient * sizes
    held = np.where(slopes > 0, best.point == high, best.point == low)
    assert best.converged
    assert np.all(held | (np.abs(slopes) < 1e-3))
