import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax._utils.padding import padded_length
from hawkes_jax.numerics.linalg import cancelling_sum
from hawkes_jax.numerics.linear_recurrence import exponential_filter
from hawkes_jax.numerics.loops import repeat


def test_repeat_has_derivatives_in_a_batch_and_nan_past_its_bound():
    slope = jax.vmap(jax.grad(lambda x, count: repeat(jnp.square, x, count)))
    # The second member would overflow in the steps that only its neighbours take.
    got = slope(jnp.array([1.5, 1e100, 1.0, 1.0]), jnp.array([3, 1, 20, 200]))
    np.testing.assert_allclose(got, [8 * 1.5**7, 2e100, 2.0**20, np.nan])


@pytest.mark.parametrize("length", [1, 2, 17, 100])
def test_fading_sums_follow_their_recurrence(length):
    fades, inputs = np.random.default_rng(length).exponential(size=(2, length))
    total, expected = 0, []
    for fade, value in zip(fades, inputs, strict=True):
        total = np.exp(-fade) * total + value
        expected.append(total)
    np.testing.assert_allclose(jax.jit(exponential_filter)(fades, inputs), expected, rtol=1e-13)


def test_cancelling_sum_keeps_what_plain_addition_loses():
    assert jax.jit(cancelling_sum)(jnp.array([1e8, 1e-9, -1e8])) == 1e-9


def test_padding_is_small_and_takes_few_values():
    lengths = range(1024, 2048)
    assert all(n <= padded_length(n) <= 1.25 * n for n in lengths)
    assert len({padded_length(n) for n in lengths}) == 5
