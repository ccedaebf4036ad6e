"""What every public traceable function promises. To cover a new one, add a row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj

POINT = np.array([1.25, 0.5, 1.5, 0.75])
DIRECTION = np.array([1, -0.7, 0.4, 1.3])
EVENTS = hj.Events(
    [0.5, 1, 1, 3], start=0, end=4, durations=[1, 0.25, np.inf, np.nan], marks=[1, 2, 0, 3]
)
STREAMS = hj.Events(
    EVENTS.times, start=0, end=4, durations=EVENTS.durations, streams=["web", "fax", "web", "fax"]
)


def queue(p, service=None):
    return hj.Queue(hj.Hawkes(*p[:3]), service or hj.Exponential(rate=p[3]))


def cyclic(p):
    arrivals = hj.Hawkes(hj.PeriodicBaseline([p[0], 0.25], p[3], 0.1), p[1], p[2])
    return hj.Queue(arrivals, hj.LogNormal(mean=p[3], variance=p[1]), initial_ages=[p[0]])


def richer(p):
    parts = {"marks": hj.Gamma(shape=p[0], mean=p[3]), "initial_excitation": [p[1], 0.5]}
    cycle = hj.Seasonality([p[0], 0.25], 3 * p[3], 0.1)
    arrivals = hj.SumExpHawkes(p[0], [p[1], 0.1], [p[2], p[3]], seasonality=cycle, **parts)
    laws = [hj.Exponential(rate=p[3]), hj.Exponential(rate=p[0])]
    return hj.Queue(arrivals, hj.PeriodicService(laws, 1.7), initial_ages=[p[1]])


def streams(p):
    jumps = [[p[1], 0.25], [p[3], 0.0]]
    arrivals = hj.MultivariateHawkes([p[0], 0.5], jumps, p[2], stream_names=["web", "fax"])
    return hj.Queue(arrivals, [hj.Exponential(rate=p[3]), hj.Exponential(rate=p[0])])


def centre(p, **options):
    return hj.MultiServerQueue(hj.Hawkes(*p[:3]), hj.Exponential(rate=p[3]), 4, **options)


def club(p):
    money = {"cover": 2, "spend": 3, "target_flow": 1.5, "flow_penalty": 1, "rate_penalty": 2}
    return hj.Club(hj.Hawkes(*p[:3]), leave_rate=p[3], horizon=2, **money)


DIFFERENTIABLE = {
    "moments": lambda p: hj.moments(queue(p), 2.0).queue_var,
    "steady_state": lambda p: hj.steady_state(queue(p)).queue_var,
    "moments by ODE": lambda p: hj.moments(queue(p), 2.0, method="ode").queue_var,
    "fixed service": lambda p: hj.moments(queue(p, hj.Deterministic(p[3])), 2.0).queue_var,
    "autocovariance": lambda p: hj.autocovariance(queue(p), 2.0, 0.5),
    "raw_moment": lambda p: hj.raw_moment(queue(p), 2.0, count=1, queue=2),
    "cumulants": lambda p: hj.cumulants(queue(p), 2.0, 3)[-1],
    "cgf and mgf": lambda p: hj.mgf(queue(p), 2.0, intensity=-0.25, queue=0.125),
    "dwell_time": lambda p: hj.dwell_time(queue(p), 2.0),
    "click_impact": lambda p: hj.click_impact(queue(p), 2.0).revenue,
    "time_to_next_arrival": lambda p: hj.time_to_next_arrival(richer(p)),
    "richer log_likelihood": lambda p: hj.log_likelihood(richer(p), EVENTS),
    "intensity": lambda p: hj.intensity(queue(p), EVENTS, 2.0),
    "pmf": lambda p: hj.pmf(cyclic(p), 2.0, 4)[3],
    "tail_probability": lambda p: hj.tail_probability(queue(p), 2.0, 9),
    "performance": lambda p: hj.performance(centre(p), within=p[1]).service_level,
    "finite servers' pmf": lambda p: hj.pmf(centre(p, waiting_room=3), np.inf, 6)[5],
    "club_profit": lambda p: hj.club_profit(club(p), [0.5, 1.5]),
    "solve_club": lambda p: hj.solve_club(club(p), steps=4).profit,
    "residuals": lambda p: hj.residuals(queue(p), EVENTS)[-1],
    "log_likelihood": lambda p: hj.log_likelihood(queue(p), EVENTS),
    "moments of streams": lambda p: hj.moments(streams(p), 2.0).stream_queue_cov[0, 1],
    "log_likelihood of streams": lambda p: hj.log_likelihood(streams(p), STREAMS),
    "residuals of streams": lambda p: hj.residuals(streams(p), STREAMS)[-1],
}
RANDOM = {
    "simulate": lambda p: hj.simulate(queue(p), jax.random.key(0), 2.0, paths=2).intensity[0],
    "simulate streams": lambda p: hj.simulate(
        streams(p), jax.random.key(0), 2.0, paths=2
    ).stream_intensity[0, 1],
    "simulate_performance": lambda p: (
        hj.simulate_performance(
            hj.MultiServerQueue(hj.Hawkes(*p[:3]), hj.Exponential(rate=p[3]), 4),
            jax.random.key(0),
            9.0,
            paths=2,
        ).queue_mean
    ),
}


def _batch(step=1e-5):
    """The point, a member with a negative decay, and a step each way along `DIRECTION`."""
    return np.array(
        [POINT, POINT * [1, 1, -1, 1], POINT + step * DIRECTION, POINT - step * DIRECTION]
    ), step


def _compiled(function, argument):
    """The compiled function, once it has lowered for CUDA with no host callback."""
    traced = jax.jit(function).trace(argument)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    return traced.lower().compile()


# The derivatives of a solver take most of a minute each to compile.
SLOW = {"pmf", "tail_probability", "solve_club", "moments by ODE", "cumulants", "cgf and mgf"}
SLOW |= {"time_to_next_arrival", "richer log_likelihood", "performance", "finite servers' pmf"}
SLOW |= {"moments of streams", "residuals of streams", "simulate streams"}


def _cases(functions):
    return [
        pytest.param(function, id=name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, function in functions.items()
    ]


@pytest.mark.parametrize("function", _cases(DIFFERENTIABLE))
def test_it_maps_differentiates_both_ways_and_lowers(function):
    points, step = _batch()
    values, gradients = _compiled(jax.vmap(jax.value_and_grad(function)), points)(points)
    up, down = np.split(values[2:], 2)
    np.testing.assert_allclose(gradients[0] @ DIRECTION, (up - down) / (2 * step), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(function))(POINT), gradients[0], rtol=1e-9)
    assert np.isnan(values[1])
    assert np.isnan(gradients[1][gradients[0] != 0]).all()
    assert np.isfinite(np.delete(values, 1)).all()


@pytest.mark.parametrize("function", _cases(RANDOM))
def test_it_maps_and_lowers(function):
    points, _ = _batch()
    values = _compiled(jax.vmap(function), points)(points)
    np.testing.assert_allclose(values[0], function(jnp.asarray(POINT)), rtol=1e-12)
    np.testing.assert_array_equal(np.isnan(values), np.arange(len(points)) == 1)
