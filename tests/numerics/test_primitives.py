import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax._utils.padding import padded_length
from hawkes_jax._utils.runtime import ACCELERATOR, CPU
from hawkes_jax.numerics import linear_recurrence as recurrences
from hawkes_jax.numerics.linalg import cancelling_sum


@pytest.mark.parametrize("length", [1, 17])
def test_the_recurrences_follow_their_definition(length, monkeypatch):
    rng = np.random.default_rng(length)
    exponents, added = rng.exponential(size=(length, 1)), rng.normal(size=(length, 3))
    expected = [np.zeros(3)]
    for exponent, term in zip(exponents, added, strict=True):
        expected.append(np.exp(-exponent) * expected[-1] + term)
    forward = jax.jit(recurrences.exponential_recurrence)(exponents, added)
    np.testing.assert_allclose(forward, expected, rtol=1e-12)
    in_blocks = jax.jit(recurrences.exponential_filter)(exponents, added)
    np.testing.assert_allclose(in_blocks, expected[1:], rtol=1e-12)
    backward = recurrences.exponential_recurrence(exponents[::-1], added[::-1], reverse=True)
    np.testing.assert_allclose(backward[::-1], expected, rtol=1e-12)
    for platform in (CPU, ACCELERATOR):
        monkeypatch.setattr(recurrences, "tuning", lambda platform=platform: platform)
        got = jax.jit(lambda a, b: recurrences.linear_recurrence(a, b))(np.exp(-exponents), added)
        np.testing.assert_allclose(got, expected[:-1], rtol=1e-12)


def test_float32_keeps_a_decay_too_slow_to_round():
    steps, exponent = 100_000, 2.0**-26
    with jax.enable_x64(False):
        solve = jax.jit(recurrences.exponential_recurrence)
        last = np.asarray(solve(np.float32(exponent), np.zeros((steps, 2), np.float32), 3.0))[-1]
    np.testing.assert_allclose(last, 3 * np.exp(-steps * exponent), rtol=2e-7)


def test_cancelling_sum_keeps_what_plain_addition_loses():
    assert jax.jit(cancelling_sum)(jnp.array([1e8, 1e-9, -1e8])) == 1e-9


def test_padding_is_small_and_takes_few_values():
    lengths = range(1024, 2048)
    assert all(n <= padded_length(n) <= 1.25 * n for n in lengths)
    assert len({padded_length(n) for n in lengths}) == 5
