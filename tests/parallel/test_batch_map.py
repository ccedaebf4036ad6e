import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax._utils import runtime as tuning
from hawkes_jax.parallel import chunks


def assert_same(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def mixed(row):
    x, (n, matrix) = row["x"], row["rest"]
    return {"sum": matrix @ x, "flags": (n > 2, None), "count": n + 1, "same": 2.5}


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 1000])
@pytest.mark.parametrize("size", [0, 1, 11])
def test_it_is_vmap_for_any_tree_size_and_chunk(size, chunk_size):
    rng = np.random.default_rng(size)
    inputs = {"x": rng.random((size, 2)), "rest": (jnp.arange(size), rng.random((size, 3, 2)))}
    assert_same(hj.batch_map(mixed, inputs, chunk_size=chunk_size), jax.vmap(mixed)(inputs))


def test_models_go_in_and_their_gradients_come_out():
    jumps = np.array([0.2, 0.5, 2.5, 1.0, 1.5])
    models = jax.vmap(lambda jump: hj.Hawkes(1.5, jump, 2.0, unit="h"))(jumps)
    slopes = hj.batch_map(
        jax.grad(lambda m: hj.steady_state(m).intensity_mean), models, chunk_size=2
    )
    np.testing.assert_allclose(slopes.jump, np.where(jumps < 2, 3 / (2 - jumps) ** 2, np.nan))
    assert slopes.unit == "h"


def test_keys_go_in_come_out_and_can_be_closed_over(key):
    def draw(own):
        return jax.random.normal(own) + jax.random.normal(key), jax.random.fold_in(own, 1)

    keys = jax.random.split(jax.random.key(1, impl="threefry2x32"), 7)
    got, expected = hj.batch_map(draw, keys, chunk_size=3), jax.vmap(draw)(keys)
    assert_same(got[0], expected[0])
    assert (got[1] == expected[1]).all()


def test_lists_series_and_frames_are_arrays():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3, 5]}, index=[7, 3])
    assert hj.batch_map(lambda row: row["a"] * row["b"], frame).tolist() == [3, 10]
    assert hj.batch_map(lambda pair: pair[0] - pair[1], (frame.b, [1, 2])).tolist() == [2, 3]
    assert hj.batch_map(jnp.sum, [[1, 2, 3], [4, 5, 6]]).tolist() == [6, 15]


def test_it_keeps_the_callers_precision():
    with jax.enable_x64(False):
        result = hj.batch_map(jnp.sqrt, np.arange(9.0) ** 2, chunk_size=2)
    assert (result.dtype, result.tolist()) == (np.float32, list(range(9)))


def test_an_equal_function_is_not_compiled_again_and_a_changed_one_is_not_stale(compilations):
    xs, scale, shift = np.arange(1000.0), 2.0, np.ones(2)

    def function(x):
        return scale * x + shift

    hj.batch_map(function, xs)
    compilations.clear()
    shift = np.array([3.0, 4.0])
    assert hj.batch_map(lambda x: scale * x + shift, xs[:990]).tolist()[1] == [5, 6]
    assert not compilations
    scale = 3.0
    assert hj.batch_map(function, xs)[1].tolist() == [6, 7]


def test_a_hungry_function_gets_small_chunks(monkeypatch):
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(batch_bytes=10**6))
    sizes, compiled = [], chunks._compiled
    monkeypatch.setattr(chunks, "_compiled", lambda *x: sizes.append(x[-1]) or compiled(*x))
    result = hj.batch_map(lambda x: jnp.sort(x * jnp.arange(10_000.0))[1], np.arange(100.0))
    np.testing.assert_array_equal(result, np.arange(100))
    assert sizes[-1] * 10_000 * 8 <= 10**6


@pytest.mark.parametrize("progress", [True, False])
def test_progress_shows_on_request(progress, capsys):
    hj.batch_map(jnp.sin, np.zeros(5), chunk_size=2, progress=progress)
    printed = capsys.readouterr()
    assert ("100%" in printed.err, printed.out) == (progress, "")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.batch_map(jnp.sin, {"a": np.ones(2), "b": np.ones(3)}), r"\['b'\] has 3"),
        (lambda: hj.batch_map(jnp.sin, (np.ones(2), 1.0)), r"\[1\] is a scalar"),
        (lambda: hj.batch_map(jnp.sin, None), "no array"),
        (lambda: hj.batch_map(jnp.sin, np.array(["a"])), "array of numbers"),
        (lambda: hj.batch_map(jnp.sin, np.ones(2), chunk_size=0), "chunk_size"),
        (lambda: hj.batch_map(np.ones(2), jnp.sin), "fn is"),
        (lambda: jax.jit(lambda x: hj.batch_map(jnp.sin, x))(np.ones(2)), "jax.vmap"),
        (lambda: jax.grad(lambda a: hj.batch_map(lambda x: a * x, [1.0])[0])(1.0), "jax.vmap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
