import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hawkes_jax as hj
from hawkes_jax.models.parameters import check
from hawkes_jax.parallel import program
from tests.cases import near
from tests.catalogue import MODELS

START = hj.Hawkes(1.0, 0.5, 2.0)
NOT_TRAINABLE = {"Queue": 4, "Queue in phases": 1, "Club": 4, "PeriodicBaseline": 2, "PhaseType": 2}
NOT_TRAINABLE |= {"SumExpHawkes": 3, "PowerLawHawkes": 1, "Seasonality": 2, "PeriodicService": 3}
NOT_TRAINABLE |= {"Queue with streams": 9}
NOT_TRAINABLE |= {"Queue with cycles": 6, "MultiServerQueue with a schedule": 1}
NOT_TRAINABLE |= dict.fromkeys(
    ["PiecewiseBaseline", "SinusoidalBaseline", "HyperExponential", "Empirical"], 1
)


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


def test_another_start_or_held_value_is_not_compiled_again(compilations, monkeypatch):
    traces, evaluate = [], program.eval_jaxpr
    monkeypatch.setattr(program, "eval_jaxpr", lambda *a: traces.append(1) or evaluate(*a))
    program._jitted.cache_clear()
    hj.calibrate(START, distance, fixed={"decay": 4.1})
    assert len(traces) == 2  # The gradient and the optimiser's step.
    compilations.clear()
    best = hj.calibrate(hj.Hawkes(2.0, 0.3, 1.0), distance, fixed={"decay": 5.2})
    assert (best.model.decay, best.model.baseline) == (5.2, near(5, 1e-7))
    assert (len(traces), compilations) == (2, [])


def test_a_loss_sees_the_present_values_of_what_it_closes_over(compilations):
    given = {"number": 1.0, "array": np.ones(3), "in_loop": 1.0, "in_rule": 1.0, "double": False}

    def loss(model):
        @jax.custom_jvp
        def scaled(x):
            return x

        scaled.defjvps(lambda tangent, *_: given["in_rule"] * tangent)
        target = given["number"] + jnp.sum(given["array"]) + jnp.float32(model.decay) * 0.5
        target = jax.lax.fori_loop(0, 2, lambda _, x: x + given["in_loop"], target)
        return (scaled(model.baseline) - (target + target if given["double"] else target)) ** 2

    def best(**options):
        return hj.calibrate(START, loss, fixed=["jump", "decay"], **options).model.baseline

    assert best() == near(7, 1e-6)
    compilations.clear()
    given["number"] = 2.0
    assert best() == near(8, 1e-6)
    given["array"][0] = 3.0
    assert best() == near(10, 1e-6)
    assert not compilations
    for given["in_rule"] in (1.0, 3.0):  # The slope in log(baseline) is −18 times the rule's.
        assert np.log(best(optimizer=optax.sgd(0.01), steps=1)) == near(
            0.18 * given["in_rule"], 1e-6
        )
    given.update(in_rule=1.0, in_loop=2.0)
    assert best() == near(12, 1e-6)
    given["double"] = True
    assert best() == near(24, 1e-6)


def test_a_loss_may_close_over_a_reference():
    target = jax.new_ref(jnp.array(3.0))
    best = hj.calibrate(START, lambda model: (model.baseline - target[...]) ** 2)
    assert best.model.baseline == near(3, 1e-6)


def test_a_loss_may_read_a_held_value_on_the_host():
    def loss(model):
        return (model.baseline - float(model.decay)) ** 2

    for decay in (2.0, 3.0):
        best = hj.calibrate(START, loss, fixed={"decay": decay, "jump": 0.1})
        assert best.model.baseline == near(decay, 1e-6)


@pytest.mark.slow
def test_a_library_loss_and_a_new_optimiser_are_not_compiled_again(compilations):
    def loss(arrivals):
        return (hj.moments(hj.Queue(arrivals, hj.Exponential(rate=1.0)), 2.0).queue_var - 5) ** 2

    for rate in (0.1, 0.01):
        compilations.clear()
        options = {"optimizer": optax.adam(rate), "steps": 1, "fixed": {"decay": 2 + rate}}
        best = hj.calibrate(START, loss, **options)
        assert np.log(best.model.baseline) == near(rate, 1e-5)  # Adam's first step is its rate.
    assert not compilations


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


@pytest.mark.parametrize("level", [0, 1e4, -1e9])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_neither_the_level_nor_the_scale_of_a_loss_matters_in_float32(level, scale):
    def loss(model):
        return scale * (distance(model) + level)

    with jax.enable_x64(False):
        best = hj.calibrate(START, loss)
        assert not hj.calibrate(START, loss, steps=2).converged
    assert best.converged
    np.testing.assert_allclose(jax.tree.leaves(best.model), [3, 0.25, 3], rtol=2e-3)


def test_a_plateau_is_not_taken_for_a_minimum():
    def loss(model):
        return (model.baseline - 3) ** 2 + (model.jump - 1) ** 2

    start = hj.Hawkes(3.0, 1e-12, 2.0)
    assert not hj.calibrate(start, loss, optimizer=optax.sgd(0.01), steps=3).converged
    best = hj.calibrate(start, loss)
    assert (best.converged, best.model.jump) == (True, near(1, 1e-6))


def test_a_kink_and_a_bound_are_minima():
    best = hj.calibrate(START, lambda model: abs(model.baseline - 3) + model.jump + 1)
    assert best.converged
    assert (best.model.baseline, best.loss) == (near(3, 1e-5), near(1, 1e-5))


@pytest.mark.parametrize("name", MODELS)
def test_a_step_in_the_trainable_fields_leaves_the_rest(name):
    model = MODELS[name]
    moving, held = eqx.partition(model, hj.trainable(model))
    assert len(jax.tree.leaves(held)) == NOT_TRAINABLE.get(name, 0)
    assert eqx.tree_equal(eqx.combine(moving, held), model)


def test_masked_adam_keeps_a_queue_valid_and_plain_adam_is_sent_to_unconstrain():
    arrivals = hj.Hawkes(hj.PeriodicBaseline([1.0, 2.0], 24), 0.5, 2.0)
    queue = hj.Queue(arrivals, hj.HyperExponential([0.25, 0.75], [1, 3]), [2, 1])
    gradient, mask = (
        jax.tree.map(jnp.ones_like, queue),
        hj.trainable(queue, fixed=["arrivals.jump"]),
    )

    def stepped(optimiser):
        return optax.apply_updates(queue, optimiser.update(gradient, optimiser.init(queue))[0])

    frozen = optax.masked(optax.set_to_zero(), jax.tree.map(lambda moves: not moves, mask))
    moved = stepped(optax.chain(optax.masked(optax.adam(0.01), mask), frozen))
    check(moved)
    assert (moved.arrivals.decay, moved.arrivals.jump) == (near(1.99, 1e-8), 0.5)
    with pytest.raises(ValueError, match="service.probabilities must.*hj.unconstrain"):
        hj.moments(stepped(optax.adam(0.01)), 1.0)
