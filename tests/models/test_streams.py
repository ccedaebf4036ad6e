"""`MultivariateHawkes`, the streams of a log, and a queue's law for each stream."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.models.parameters import is_valid, replaced

LAW = hj.Exponential(rate=1.0)
NAMED = hj.MultivariateHawkes(
    [1.0, 0.5], [[0.5, 0.0], [1.0, 1.0]], 2.0, stream_names=["web", "fax"]
)
MATRICES = {
    "dense": np.random.default_rng(0).random((4, 4)) / 3,
    "a ring, with complex eigenvalues": np.roll(np.diag([0.2, 0.9, 0.5, 1.3]), 1, axis=0),
    "triangular": np.triu(np.full((4, 4), 0.3)) + np.diag([0.1, 0.4, 0.0, 0.2]),
}


def with_branching(matrix):
    return hj.MultivariateHawkes(np.ones(len(matrix)), 2 * matrix, 2.0)


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_the_branching_ratio_is_the_spectral_radius_and_has_its_gradient(matrix):
    values, right = np.linalg.eig(matrix)
    top, left = np.argmax(values.real), np.linalg.inv(right)
    ratio, gradient = jax.value_and_grad(lambda x: with_branching(x).branching_ratio)(matrix)
    np.testing.assert_allclose(ratio, values[top].real, rtol=1e-13)
    np.testing.assert_allclose(gradient, np.outer(left[top], right[:, top]).real, atol=1e-10)
    rates = np.linalg.solve(np.eye(4) - matrix, np.ones(4))
    np.testing.assert_allclose(with_branching(matrix).mean_intensity, rates.sum(), rtol=1e-13)


def test_defective_and_nilpotent_matrices_and_a_batch():
    jordan, chain = 0.5 * np.eye(4) + np.eye(4, k=1), np.eye(4, k=1)
    batch = jax.vmap(with_branching)(jnp.stack([jordan, chain, 3 * jordan, -jordan]))
    np.testing.assert_allclose(batch.branching_ratio, [0.5, 0, 1.5, np.nan], rtol=1e-13)
    np.testing.assert_allclose(batch.mean_intensity, [52, 10, np.inf, np.nan], rtol=1e-13)


def test_a_row_receives_and_a_column_sends():
    np.testing.assert_allclose(NAMED.kernel([-1.0, 0.5])[:, 1, 0], [0, np.exp(-1)])
    assert NAMED.branching_matrix.tolist() == [[0.25, 0], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("labels", "names", "positions"),
    [
        (["web", 7, "web"], (7, "web"), [0, 1, 1]),
        (np.array([10, 9, 10]), (9, 10), [0, 1, 1]),
        (jnp.array([1.0, 2.5, 1.0]), (1, 2.5), [1, 0, 0]),
        (pd.Series(["b", "a", "c"], index=[5, 1, 3], dtype="category"), ("a", "b", "c"), [0, 2, 1]),
        ([("n", 2), ("n", 1), ("n", 2)], (("n", 1), ("n", 2)), [0, 1, 1]),
    ],
)
def test_labels_of_any_kind_are_sorted_and_follow_their_times(labels, names, positions):
    log = hj.Events([3, 1, 2], streams=labels)
    assert (log.stream_names, log.streams.tolist()) == (names, positions)


def test_a_log_may_name_a_stream_with_no_event():
    log = hj.Events([1, 2], streams=["c", "a"], stream_names=["c", "b", "a"])
    assert (log.stream_names, log.streams.tolist()) == (("a", "b", "c"), [2, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hj.Events([1, 2], streams=["a", None]), "streams has no label at position 1"),
        (lambda: hj.Events([1], streams=pd.array([None], "Int64")), "streams has no label"),
        (lambda: hj.Events([1], streams=["a"], stream_names=["b"]), "streams has the stream 'a'"),
        (lambda: hj.Events(np.arange(1001), streams=np.arange(1001)), "the limit is 1,000"),
        (lambda: with_branching(np.zeros((1001, 1001))), "the limit is 1,000"),
        (lambda: hj.MultivariateHawkes([1, 1], np.eye(2), [1, 2]), r"jumps.*shape \(2, 2, 2\)"),
        (lambda: hj.MultivariateHawkes([1, 1], np.eye(2), 1, stream_names=[1, 1]), "different"),
        (lambda: hj.Queue(NAMED, [LAW] * 3), "service has 3 laws"),
        (lambda: hj.Queue(NAMED, {"web": LAW}), "no law for the stream 'fax'"),
        (lambda: hj.Queue(NAMED, {"web": LAW, "post": LAW}), "has the stream 'post'"),
        (lambda: hj.Queue(NAMED, LAW, [3]), "Pass 2 counts"),
        (lambda: hj.Queue(NAMED, LAW, initial_ages=[1]), "initial_streams is None"),
        (lambda: hj.Queue(NAMED, LAW, initial_ages=[1], initial_streams=[2]), "from 0 to 1"),
        (lambda: hj.performance(hj.MultiServerQueue(NAMED, LAW, 9)), "several streams"),
        (lambda: hj.fit_occupancy(np.arange(60) % 3, 1, hj.Queue(NAMED, LAW)), "^guess.*streams"),
    ],
)
def test_what_does_not_agree_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_dict_of_laws_takes_the_order_of_the_model():
    queue = hj.Queue(NAMED, {"fax": hj.Deterministic(2.0), "web": LAW})
    assert [float(law.mean) for law in queue.service] == [1, 2]


def test_many_laws_are_checked_by_kind():
    queue = hj.Queue(with_branching(np.zeros((40, 40))), [LAW, hj.Deterministic(2.0)] * 20)
    checked = jax.jit(is_valid)
    assert checked(queue)
    assert not checked(replaced(queue, "service.37.duration", -queue.service[37].duration))
    assert checked.lower(queue).as_text().count("compare") < 20
