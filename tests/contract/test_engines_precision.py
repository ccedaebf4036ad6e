"""The functions that take no log agree in float32 and float64, called directly and under jit.

Both precisions get the same numbers, which float32 holds exactly. The scenarios are data, so they
share one compilation of each function.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import assert_mean

pytestmark = pytest.mark.slow

COVERED = {
    "autocovariance",
    "batch_map",
    "cgf",
    "click_impact",
    "club_profit",
    "cumulants",
    "dwell_time",
    "log_pmf",
    "mgf",
    "moments",
    "performance",
    "pmf",
    "quantile",
    "raw_moment",
    "replay",
    "required_servers",
    "sample_events",
    "simulate",
    "simulate_performance",
    "solve_club",
    "steady_state",
    "tail_probability",
    "time_to_next_arrival",
}
RATES = 1e-4, 1.0, 1e5


def _scenario(baseline, decay, stay, day):
    """Times within the first stay and day, and at and around an opening a year later."""
    late = day * (365 + np.array([0, 0.25, 0.25 + 2**-14, 0.6]))
    numbers = {"baseline": baseline, "decay": decay, "jump": 0.6 * decay, "stay": stay, "day": day}
    numbers["times"] = np.r_[0.01 * stay, 1.5 * stay, 0.4 * day, late]
    return {name: np.asarray(value, np.float32) for name, value in numbers.items()}


SCENARIOS = {
    **{f"all rates near {r:g}": _scenario(3 * r, 1.5 * r, 0.7 / r, 24 / r) for r in RATES},
    "a busy baseline": _scenario(1e5, 1.5, 0.7, 24),
    "a quiet baseline": _scenario(1e-4, 1.5, 0.7, 24),
    "seconds": _scenario(0.5, 0.25, 5, 86400),
    "fast bursts and long stays": _scenario(0.01, 1e5, 1e3, 86400),
    "slow bursts and short stays": _scenario(1e3, 1e-4, 1e-2, 86400),
    "slow bursts and long stays": _scenario(1e-4, 1e-4, 1e4, 86400),
    "a busy baseline and brief stays": _scenario(1e5, 1.5, 1e-5, 24),
}


def arrivals(s, baseline=None, start=None):
    return hj.Hawkes(s.baseline if baseline is None else baseline, s.jump, s.decay, start)


def phased(s):
    return hj.Queue(arrivals(s, start=s.baseline / 4), hj.Erlang(2, mean=s.stay), [3, 1])


def fixed(s):
    return hj.Queue(arrivals(s), hj.Deterministic(s.stay))


def daily(s):
    cycle = hj.PeriodicBaseline([s.baseline / k for k in (2, 64, 1, 4)], s.day, s.day / 4)
    return hj.Queue(arrivals(s, cycle), hj.Weibull(shape=1.5, scale=s.stay), initial_ages=[s.stay])


def wavy(s):
    wave = hj.SinusoidalBaseline(s.baseline, s.baseline / 2, s.day)
    return hj.Queue(arrivals(s, wave), hj.Exponential(rate=1 / s.stay))


def stepped(s):
    steps = hj.PiecewiseBaseline([s.day, s.times[4]], [s.baseline, s.baseline / 64, s.baseline])
    stays = hj.Empirical([s.stay / 2, s.stay, 4 * s.stay])
    return hj.Queue(arrivals(s, steps), stays, initial_ages=[s.stay / 4])


def slow_and_fast(s, **options):
    decays, state = [s.decay, s.decay / 1024], [s.baseline, s.baseline / 2]
    jumps = [s.jump / 2, s.jump / 2048]
    return hj.SumExpHawkes(s.baseline, jumps, decays, initial_excitation=state, **options)


def marked_power_law(s):
    arrivals = hj.PowerLawHawkes(
        s.baseline, 0.625, 1.5, 1 / s.decay, marks=hj.Gamma(shape=2, mean=3)
    )
    return hj.Queue(arrivals, hj.Exponential(rate=1 / s.stay))


def seasonal(s):
    cycle = hj.Seasonality([2, 0, 5, 1], s.day, s.day / 4)
    laws = [hj.Weibull(shape=1.5, scale=s.stay), hj.Weibull(shape=1, scale=2 * s.stay)]
    arrivals = slow_and_fast(s, seasonality=cycle, marks=hj.Empirical([0.25, 1.75]))
    return hj.Queue(arrivals, hj.PeriodicService(laws, s.day), initial_ages=[s.stay])


def two_streams(s):
    jumps = [[s.jump / 2, s.jump / 64], [s.jump, s.jump / 4]]
    arrivals = hj.MultivariateHawkes([s.baseline, s.baseline / 64], jumps, s.decay)
    laws = [hj.Exponential(rate=1 / s.stay), hj.Exponential(rate=8 / s.stay)]
    return hj.Queue(arrivals, laws, [3, 1])


def _spreads(found):
    return found.intensity_var, found.count_mean, found.count_var, found.queue_mean, found.queue_var


def _laws(s):
    rate, x = 1 / s.stay, s.stay * np.float32([1e-3, 0.875, 1, 1.125])
    laws = [
        hj.Exponential(rate=rate),
        hj.Erlang(3, mean=s.stay),
        hj.Erlang(500, mean=s.stay),
        hj.HyperExponential([0.75, 0.25], [rate * 1024, rate]),
        hj.Coxian([rate * 1024, rate], [0.5]),
        hj.PhaseType([1, 0], jnp.array([[-65535, 65535], [65535, -65537]]) * 2 ** _octave(rate)),
        hj.LogNormal(mean=s.stay, variance=s.stay**2),
        hj.Gamma(shape=0.25, mean=s.stay),
        hj.Gamma(shape=1e3, mean=s.stay),
        hj.Weibull(shape=0.5, scale=s.stay),
        hj.Weibull(shape=100, scale=s.stay),
    ]
    found = [(law.mean, law.variance, law.survival(x), law.log_density(x)) for law in laws]
    return found + [(law.mean, law.survival(x)) for law in (fixed(s).service, stepped(s).service)]


def _octave(x):
    return jnp.round(jnp.log2(x))


def _factor(s):
    """An argument at which the generating function of the queue is neither 0 nor 1."""
    return -1 / (1 + s.baseline * s.stay)


def _level(s):
    """A level some way into the tail."""
    return jnp.round(3 * s.baseline * s.stay) + 8


def _correlation(model, s):
    lags = jnp.array([0, s.stay / 2, 1 / s.decay, s.day])
    values = hj.autocovariance(model, s.times[-1], lags)
    return values[0], values[1:] / values[0]


# Each row has the function, and its relative and absolute bounds.
EXACT = {
    "moments": (lambda s: hj.moments(phased(s), s.times), 1e-4, 0),
    "moments by ODE": (lambda s: _spreads(hj.moments(phased(s), s.times, method="ode")), 1e-4, 0),
    "moments of fixed stays": (lambda s: hj.moments(fixed(s), s.times), 1e-4, 0),
    "moments of a cycle": (lambda s: _spreads(hj.moments(daily(s), s.times)), 1e-3, 0),
    "time_to_next_arrival": (
        lambda s: [hj.time_to_next_arrival(m(s)) for m in (phased, stepped, wavy, seasonal)],
        1e-5,
        0,
    ),
    "moments of a marked power law": (
        lambda s: _spreads(hj.moments(marked_power_law(s), s.times)),
        1e-4,
        0,
    ),
    "moments of streams": (lambda s: hj.moments(two_streams(s), s.times), 1e-4, 0),
    "steady_state": (lambda s: hj.steady_state(phased(s)), 1e-4, 0),
    "autocovariance": (lambda s: [_correlation(m(s), s) for m in (phased, fixed)], 1e-4, 1e-6),
    "autocovariance of a cycle": (lambda s: _correlation(daily(s), s), 1e-3, 1e-5),
    "cumulants": (lambda s: hj.cumulants(wavy(s), hj.Settled(s.times), 4), 1e-3, 0),
    "raw_moment": (lambda s: hj.raw_moment(phased(s), s.times, count=1, queue=2), 1e-4, 0),
    "cgf": (lambda s: hj.cgf(stepped(s), s.times, queue=_factor(s)), 1e-3, 0),
    "mgf": (lambda s: hj.mgf(stepped(s), s.times, queue=_factor(s)), 1e-3, 0),
    "pmf": (lambda s: hj.pmf(daily(s), s.times, 64), 0, 1e-4),
    "log_pmf": (lambda s: hj.log_pmf(phased(s), s.times[-1], _level(s)), 1e-3, 1e-2),
    "tail_probability": (lambda s: hj.tail_probability(wavy(s), s.times[-1], _level(s)), 1e-2, 0),
    "click_impact": (lambda s: hj.click_impact(phased(s), s.times), 1e-4, 0),
    "dwell_time": (lambda s: [hj.dwell_time(m(s), s.times) for m in (phased, stepped)], 1e-3, 0),
    "the laws": (_laws, 2e-4, 1e-30),
}
# A stay is below the spacing of floats at the lag, or a burst below that at the end of a stay.
_BRIEF_BURSTS = ["fast bursts and long stays"]
_BRIEF_STAYS = ["slow bursts and short stays", "a busy baseline and brief stays"]
MAY_BE_NAN = {"autocovariance of a cycle": _BRIEF_BURSTS + _BRIEF_STAYS}


def _flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _in_both(function, scenarios):
    """For each scenario: its name, and the results in float64, in float32, and that under jit."""

    def call(numbers):
        return function(SimpleNamespace(**numbers))

    compiled = jax.jit(call)
    for name, numbers in scenarios.items():
        wide = call({key: value.astype(float) for key, value in numbers.items()})
        with jax.enable_x64(False):
            narrow = call(numbers), compiled(numbers)
        yield name, wide, *narrow


def _compare(function, scenarios, rtol, atol, may_fail=()):
    """Check that the worst error is within its bound. In `may_fail`, float32 may give NaN."""
    worst = {}
    for name, wide, *narrow in _in_both(function, scenarios):
        expected = _flat(wide)
        assert not np.isnan(expected).any(), name
        for found in map(_flat, narrow):
            exempt = (found == expected) | np.isnan(found) & (name in may_fail)
            with np.errstate(all="ignore"):
                shares = np.abs(found - expected) / (rtol * np.abs(expected) + atol + 1e-37)
            shares = np.where(exempt, 0, np.nan_to_num(shares, nan=np.inf))
            place = np.argmax(shares)
            row = shares[place], place, found[place], expected[place]
            worst[name] = max(worst.get(name, row), row)
    print(f"worst error {max(worst.values())[0] * (rtol or atol):.1e}")
    failed = [f"{name}: {np.array(row)}" for name, row in worst.items() if row[0] > 1]
    assert not failed, "\n".join(failed)


@pytest.mark.parametrize("name", EXACT)
def test_exact_results(name):
    function, rtol, atol = EXACT[name]
    _compare(function, SCENARIOS, rtol, atol, MAY_BE_NAN.get(name, ()))


def test_finite_servers():
    def results(s):
        arrivals, patience = hj.Hawkes(s.baseline, s.jump, s.decay), hj.Exponential(rate=s.decay)
        model = hj.MultiServerQueue(arrivals, hj.Exponential(rate=1 / s.stay), 7, patience=patience)
        return hj.performance(model, within=s.stay / 8)

    _compare(results, dict(list(SCENARIOS.items())[: len(RATES)]), 1e-4, 0)
    with jax.enable_x64(False):
        calls, stay = hj.Hawkes(3e5, 6e4, 1e5), hj.Exponential(rate=1e5)
        assert hj.required_servers(calls, stay, service_level=0.8, within=2e-6) == 12


def _club_scenario(baseline=7.0, speed=1.0, **changes):
    """The paper's club with these changes, in a unit of time that makes it `speed` times faster."""
    given = {"baseline": baseline, "jump": 0.5, "decay": 1.5, "leave_rate": 0.7, "cover": 100}
    given |= {"spend": 100, "target_flow": 8, "flow_penalty": 100, "rate_penalty": 150}
    given |= {"horizon": 10, "initial_outside": 0, "initial_inside": 0, "day": 24} | changes
    given["rate"] = min(given["target_flow"], baseline) / baseline * np.array([1, 0.25, 0.5])
    powers = dict.fromkeys(["baseline", "jump", "decay", "leave_rate", "spend"], 1)
    powers |= {"target_flow": 1, "rate": 1}
    powers |= dict.fromkeys(["flow_penalty", "rate_penalty", "horizon", "day"], -1)
    return {k: np.asarray(x * speed ** powers.get(k, 0), np.float32) for k, x in given.items()}


CLUBS = {
    **{f"all rates near {r:g}": _club_scenario(speed=r) for r in RATES},
    "a long line": _club_scenario(1e5),
    "a busy door": _club_scenario(1e5, target_flow=1e5),
    "hardly anybody": _club_scenario(1e-4),
    "a target out of reach": _club_scenario(target_flow=1e4),
    "a crowd inside": _club_scenario(initial_inside=1e6, leave_rate=1e-4),
    "a crowd outside": _club_scenario(initial_outside=1e6),
    "fast bursts and brief stays": _club_scenario(jump=5e4, decay=1e5, leave_rate=1e5),
    "slow bursts": _club_scenario(jump=5e-5, decay=1e-4),
    "a year": _club_scenario(horizon=8760),
}


def club(s):
    cycle = hj.PeriodicBaseline([s.baseline, s.baseline / 2], s.day)
    skipped = "baseline", "jump", "decay", "day", "rate"
    return hj.Club(arrivals(s, cycle), **{k: x for k, x in vars(s).items() if k not in skipped})


def test_club_profit():
    _compare(lambda s: hj.club_profit(club(s), s.rate), CLUBS, 1e-4, 0)


@pytest.mark.parametrize("method", ["sweep", "gradient"])
def test_solve_club(method):
    def solved(s):
        return hj.solve_club(club(s), steps=40, method=method)

    # Forty pieces are too few for these, whatever the precision.
    stiff = "a busy door", "a year"
    bounds = {"profit": 1e-5, "rate": 5e-2, "outside": 5e-3, "inside": 1e-3, "costates": 1e-3}
    bounds |= {"outside_var": 5e-3, "inside_var": 1e-3}
    for name, wide, *narrow in _in_both(solved, CLUBS):
        for found in narrow:
            assert found.converged == (name not in stiff), name
            for field, bound in bounds.items() if found.converged else ():
                expected = np.asarray(getattr(wide, field))
                error = np.max(np.abs(np.asarray(getattr(found, field)) - expected))
                assert error <= bound * np.max(np.abs(expected)), (name, field)


def test_the_pmf_of_a_crowd():
    def cumulative(s):
        return jnp.cumsum(hj.pmf(daily(s), s.times[-1], 2**17))

    crowds = {f"{rate:g} an hour": _scenario(rate, 1.5, 0.7, 24) for rate in (1e2, 1e4, 1e5)}
    _compare(cumulative, crowds, 0, 2e-3)


def test_batch_map():
    def variance(numbers):
        return hj.steady_state(phased(SimpleNamespace(**numbers))).queue_var

    batch = jax.tree.map(lambda *each: np.stack(each).astype(float), *SCENARIOS.values())
    with jax.enable_x64(False):
        found = hj.batch_map(variance, batch), jax.jit(lambda: hj.batch_map(variance, batch))()
    assert found[0].dtype == found[1].dtype == np.float32
    np.testing.assert_allclose(found, [hj.batch_map(variance, batch)] * 2, 1e-5)


@pytest.mark.parametrize("rate", RATES)
def test_quantile_and_sample_events_always_use_float64(rate, key):
    s = SimpleNamespace(**SCENARIOS[f"all rates near {rate:g}"])
    with jax.enable_x64(False):
        model = daily(s)

    def results():
        log = hj.sample_events(model, key, s.times[-1])
        last = np.r_[len(log), np.diff(log.times[-9:]), log.durations[-9:]]
        return np.r_[last, hj.quantile(model, s.times, 0.99)].astype(np.float32)

    expected = results()
    with jax.enable_x64(False):
        np.testing.assert_array_equal(results(), expected)
        np.testing.assert_array_equal(jax.jit(results)(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES)
def test_finite_servers_are_simulated_and_replayed_in_float32(rate, key):
    with jax.enable_x64(False):
        arrivals, stays = hj.Hawkes(rate / 2, 0, rate), hj.Exponential(rate=rate)
        found = hj.simulate_performance(hj.MultiServerQueue(arrivals, stays, 1), key, 4e3 / rate)
        log = hj.sample_events(hj.Queue(arrivals, stays), key, 4e3 / rate)
        waits = hj.replay(log, 1).waits
    assert abs(found.mean_wait - 1 / rate) < 4 * found.standard_errors.mean_wait < 0.1 / rate
    np.testing.assert_array_equal(waits, hj.replay(log, 1).waits)


def _assert_simulated(model, times, key, paths, jit=False):
    """Paths in float32 have the means that float64 computes."""
    simulate = jax.jit(hj.simulate, static_argnames="paths") if jit else hj.simulate
    with jax.enable_x64(False):
        found = simulate(model, key, times, paths=paths)
    exact = hj.moments(model, np.asarray(times, float))
    for name in "count", "queue", "intensity":
        mean, variance = (np.asarray(getattr(exact, f"{name}_{x}")) for x in ("mean", "var"))
        errors = np.abs(np.mean(np.asarray(getattr(found, name), float), axis=0) - mean)
        # The last terms allow for rounding, and for one event where hardly any is expected.
        allowed = 4.5 * np.sqrt(variance / paths) + 1e-6 * mean + (name != "intensity") * 2 / paths
        assert np.all(errors <= allowed), (name, errors / allowed)


@pytest.mark.parametrize("jit", [False, True], ids=["direct", "jit"])
@pytest.mark.parametrize("rate", RATES)
def test_simulate_over_a_year(rate, jit, key):
    s = SimpleNamespace(**SCENARIOS[f"all rates near {rate:g}"])
    with jax.enable_x64(False):
        model = daily(s)
    _assert_simulated(model, s.times[1:], key, 64, jit)


@pytest.mark.parametrize(("jump", "decay"), [(0.25, 0.5), (0.05, 1e-4), (5e4, 1e5)])
def test_simulate_a_busy_baseline(jump, decay, key):
    model = hj.Queue(hj.Hawkes(1e5, jump, decay), hj.Deterministic(1e-3))
    _assert_simulated(model, [0.5, 32.0], key, 2)


@pytest.mark.parametrize("kind", ["cycle", "steps"])
def test_simulate_the_last_seconds_before_closing_after_a_year(kind, key):
    # Open for 16 seconds in each 12 days, and float32's times are 2 seconds apart at the end.
    period, closing = 2.0**20, 2.0**25 - 2.0**20 + 16
    baseline = hj.PeriodicBaseline(np.eye(1, 2**16)[0] * 8, period)
    if kind == "steps":
        baseline = hj.PiecewiseBaseline([closing - 16, closing], [0, 8, 0])
    model = hj.Queue(hj.Hawkes(baseline, 0, 1), hj.Deterministic(0.5))
    with jax.enable_x64(False):
        paths = hj.simulate(model, key, closing + np.array([-16, -14, 0, 2]), paths=256)
    assert_mean(paths.queue[:, 1], 4)
    assert_mean(paths.queue[:, 3], 0)
    assert_mean(paths.count[:, 3] - paths.count[:, 0], 128)
