"""Moments with several decays and marks, against the generator in 60 digits and the spectrum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import assert_fields, near
from tests.generator import MarkedProcess

slow = pytest.mark.slow
MARKS, MARK_MOMENTS = hj.Gamma(shape=2.0, mean=0.5), [1, 0.5, 0.375, 0.375, 0.46875]
SERVICE, START = hj.Exponential(rate=0.75), [1.5, 0.25]
KERNELS = {
    "1e5 apart": ([600.0, 0.008], [1000.0, 0.01]),
    "the slow one first": ([0.008, 600.0], [0.01, 1000.0]),
    "equal": ([0.5, 1.0], [1.5, 1.5]),
    "critical": ([2.0, 0.5], [2.0, 0.5]),
}


def queue(jumps, decays, copies=1, service=SERVICE):
    """Each exponential is split into equal `copies`, which changes nothing."""
    jumps, start = (np.repeat(x, copies) / copies for x in (jumps, START))
    decays = np.repeat(decays, copies)
    return hj.Queue(
        hj.SumExpHawkes(1.25, jumps, decays, initial_excitation=start, marks=MARKS), service
    )


def reference(jumps, decays):
    return MarkedProcess(1.25, jumps, decays, START, MARK_MOMENTS, [1], [[-0.75]])


@pytest.mark.parametrize(
    ("name", "method", "copies"),
    [
        *((name, "expm", 1) for name in KERNELS),
        pytest.param("1e5 apart", "ode", 1, marks=slow),
        *(pytest.param(name, "expm", 5, marks=slow) for name in KERNELS),
    ],
)
def test_moments(name, method, copies):
    result = hj.moments(queue(*KERNELS[name], copies), [1e-7, 40.0], method=method)
    for index, t in enumerate([1e-7, 40.0]):
        expected = reference(*KERNELS[name]).moments(t)
        assert_fields(jax.tree.map(lambda x, i=index: x[i], result), expected, 1e-12)


@slow
def test_autocovariance_and_fixed_service():
    kernel = KERNELS["1e5 apart"]
    process = reference(*kernel)
    lagged = process.autocovariance(9, 1.5)
    assert hj.autocovariance(queue(*kernel), 9.0, 1.5) == near(lagged[2, 2], 1e-12)
    window = process.moments(9)["count_var"] + process.moments(7.5)["count_var"] - 2 * lagged[1, 1]
    fixed = queue(*kernel, service=hj.Deterministic(1.5))
    assert hj.moments(fixed, 9.0).queue_var == near(window, 1e-12)


@slow
def test_a_raw_moment_reads_the_higher_moments_of_the_marks():
    model = hj.Queue(hj.Hawkes(1.25, 1.5, 2.0, 2.75, marks=MARKS), SERVICE)
    process = MarkedProcess(1.25, [1.5], [2.0], [1.5], MARK_MOMENTS, [1], [[-0.75]])
    expected = process.means([(3, 0, 1)], 2.5)[3, 0, 1]
    assert hj.raw_moment(model, 2.5, intensity=3, queue=1) == near(expected, 1e-12)


def power_law(branching_ratio=0.7):
    return hj.Queue(hj.PowerLawHawkes(1.25, branching_ratio, 1.4, 0.02, marks=MARKS), SERVICE)


def spectral_variance(model):
    """The steady queue's, from the spectrum of the arrivals (Hawkes, 1971) with marks."""
    jumps, decays = map(np.asarray, model.arrivals.exponentials())
    frequencies, step = np.exp(np.linspace(-60, 60, 1201)), 0.1
    kernel = np.sum(jumps / (decays + 1j * frequencies[:, None]), axis=1)
    spectrum = (1 + 0.125 * np.abs(kernel) ** 2) / np.abs(1 - 0.5 * kernel) ** 2
    excess = step * np.sum(frequencies * (spectrum - 1) / (0.75**2 + frequencies**2)) / np.pi
    return 1.25 / (1 - 0.5 * np.sum(jumps / decays)) * (1 / 0.75 + excess)


@slow
def test_a_power_law_and_its_gradient_in_both_precisions():
    def variance(ratio):
        return hj.steady_state(power_law(ratio)).queue_var

    up, middle, down = (spectral_variance(power_law(0.7 + step)) for step in (1e-5, 0, -1e-5))
    assert variance(0.7) == near(middle, 1e-11)
    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(variance)(jnp.array(0.7))
    assert float(value) == near(middle, 2e-5)
    assert float(slope) == near((up - down) / 2e-5, 1e-4)


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        (hj.Hawkes(1, 1.0, 1.25, marks=hj.Deterministic(2.0)), "got 1.6 with a mean mark of 2"),
        (hj.SumExpHawkes(1, [0.7, 0.2, 0.1], [1.0, 1.0, 1.0]), "branching ratio is below 1, got 1"),
    ],
)
def test_there_is_no_steady_state_from_a_branching_ratio_of_one(arrivals, message):
    with pytest.raises(ValueError, match=message):
        hj.moments(arrivals, math.inf)
