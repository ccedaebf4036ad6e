import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hawkes_jax as hj
from hawkes_jax.models.base import check
from tests.cases import near
from tests.catalogue import MODELS

START = hj.Hawkes(1.0, 0.5, 2.0)


@pytest.mark.parametrize("name", MODELS)
def test_every_vector_rebuilds_to_a_valid_model(name):
    vector, rebuild = hj.unconstrain(MODELS[name])
    for found, given in zip(*map(jax.tree.leaves, (rebuild(vector), MODELS[name])), strict=True):
        np.testing.assert_allclose(found, given, rtol=1e-5, atol=1e-5)
    rng = np.random.default_rng(0)
    for size in (1, 30, 1e4):
        check(rebuild(size * rng.normal(size=len(vector))))


def test_data_and_clocks_are_not_freed():
    sizes = {"Queue": 6, "Empirical": 0, "PiecewiseBaseline": 3, "HyperExponential": 3}
    assert {name: len(hj.unconstrain(MODELS[name])[0]) for name in sizes} == sizes
    vector, rebuild = hj.unconstrain(MODELS["Queue"], fixed={"arrivals.decay": 4.0})
    assert (len(vector), rebuild(vector + 1).arrivals.decay) == (5, 4)
    assert len(hj.unconstrain(MODELS["Queue"], fixed=["arrivals"])[0]) == 1


def test_a_held_amplitude_bounds_the_mean():
    _, rebuild = hj.unconstrain(MODELS["SinusoidalBaseline"], fixed=["amplitude"])
    assert rebuild(jnp.array([-50.0, 0.0])).mean >= 2


def distance(model):
    return (
        (model.baseline - 3) ** 2
        + (model.jump - 0.25) ** 2
        + 10 * (model.decay - model.baseline) ** 2
    )


@pytest.mark.parametrize(
    ("optimizer", "steps"), [(None, 100), (optax.adam(0.05), 1500), (optax.lbfgs(), 100)]
)
def test_any_optimiser_finds_the_minimum(optimizer, steps):
    best = hj.calibrate(hj.Hawkes(1.0, 0.0, 2.0), distance, optimizer=optimizer, steps=steps)
    assert best.converged
    np.testing.assert_allclose(jax.tree.leaves(best.model), [3, 0.25, 3], rtol=1e-6)
    assert best.loss == np.nanmin(best.history)


def test_it_holds_what_is_fixed_and_admits_to_stopping_early():
    best = hj.calibrate(START, distance, fixed={"decay": 4.1})
    assert (best.model.decay, best.model.baseline) == (4.1, near(4, 1e-7))
    assert not hj.calibrate(START, distance, steps=1).converged


def test_it_survives_steps_into_nan():
    def loss(model):
        return -jnp.log(model.decay - model.jump) - 10 * model.jump

    for optimizer in (None, optax.sgd(5.0)):
        best = hj.calibrate(
            START, loss, optimizer=optimizer, fixed=["baseline", "decay"], steps=300
        )
        assert best.model.jump == near(1.9, 1e-4 if optimizer is None else 0.02)
    assert np.isnan(best.history).any()


def test_a_start_on_its_bound_is_kept_if_it_is_best():
    assert hj.calibrate(hj.Hawkes(1.0, 0.0, 2.0), lambda model: model.jump).model.jump == 0


class Lomax(hj.Service):
    index: float = hj.bounded(above=1)
    scale: float = hj.bounded(above=0)

    @property
    def mean(self):
        return self.scale / (self.index - 1)

    @property
    def variance(self):
        return jnp.inf

    def survival(self, x):
        return (1 + x / self.scale) ** -self.index

    def log_density(self, x):
        return jnp.log(self.index / (self.scale + x) * self.survival(x))

    def sample(self, key, shape=()):
        return self.scale * (jax.random.pareto(key, self.index, shape) - 1)


def test_a_new_class_declares_its_bounds_and_is_fitted(key):
    best = hj.calibrate(Lomax(3, 1), lambda law: (law.mean - 100) ** 2, fixed=["scale"])
    assert best.model.index == near(1.01, 1e-8)
    stays = Lomax(2.5, 3.0).sample(key, (250,))
    fit = hj.fit_service(stays, guess=Lomax(4, 1), fixed={"scale": 3.0})
    assert fit.model.index == near(1 / np.mean(np.log1p(stays / 3)), 1e-7)
    assert fit.standard_errors.index == near(fit.model.index / 250**0.5, 1e-5)
    with pytest.raises(ValueError, match="service.index must lie above 1"):
        hj.moments(hj.Queue(START, Lomax(0.5, 1)), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.unconstrain(START, fixed=["alpha"]), "fixed names 'alpha'.*'jump'"),
        (lambda: hj.unconstrain(START, fixed={"decay": -1}), "decay must be positive"),
        (lambda: hj.unconstrain(START)[1](np.zeros(2)), "Pass 3 values"),
        (lambda: hj.calibrate(START, lambda m: jnp.log(-m.jump)), "the loss is nan"),
        (lambda: hj.calibrate(START, lambda m: m.jump * np.ones(2)), "return a scalar"),
        (lambda: hj.calibrate(START, distance, optimizer="adam"), "optax.adam"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
