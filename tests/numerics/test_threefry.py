import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkes_jax.numerics import fast_math, threefry


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_keys_and_bits_are_those_of_jax(impl):
    def draws(random, key):
        keys = jax.random.key_data(random.split(key, 3))
        return keys, random.bits(key, (), jnp.uint64), random.bits(key, (5, 7), jnp.uint32)

    keys = jax.random.split(jax.random.key(7, impl=impl))
    ours = jax.jit(jax.vmap(lambda key: draws(threefry, key)))(keys)
    theirs = jax.jit(jax.vmap(lambda key: draws(jax.random, key)))(keys)
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def test_uniform_numbers_in_float32_are_those_of_jax(key):
    with jax.enable_x64(False):
        ours = jax.jit(lambda key: fast_math.uniform(key, (3, 100)))(key)
        np.testing.assert_array_equal(ours, jax.random.uniform(key, (3, 100)), strict=True)
