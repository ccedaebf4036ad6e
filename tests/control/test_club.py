import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import assert_mean, near
from tests.control.clubs import PAPER, club, integrated
from tests.general import TWO_BY_TWO, TWO_DECAYS, general

LARGE = {"cover": 20, "spend": 15, "target_flow": 250, "flow_penalty": 0.5, "horizon": 6}
SCENARIOS = {
    "left": club(),
    "right": club(target_flow=12, rate_penalty=100),
    "too little demand": club(2, target_flow=12),
    "a binding cap": club(target_flow=12, max_rate=1.5),
    "people at the start": club(start=20, initial_outside=30, initial_inside=5),
    "a large venue": club(200, **LARGE, initial_outside=40, initial_inside=10),
    "stiff": club(target_flow=12, rate_penalty=1e-2),
    "the door shuts": club(cover=-90, flow_penalty=0),
}


@pytest.mark.parametrize(
    ("given", "rate", "rtol"),
    [
        (club(), [0.5, 1.5, 0.0], 1e-9),
        (club(start=0, initial_outside=30, initial_inside=5), [0.7, 0.7, 3.0], 1e-9),
        (club(jump=1.5, leave_rate=0), [0.0, 0.0, 2.0], 1e-9),
        (club(initial_outside=30, rate_penalty=0), [1e5, 1e5, 1e5], 1e-8),
        (club(rate_penalty=0), [0.0, 300.0, 1.0], 1e-4),
        (club(horizon=1000), [0.5, 1.5, 0.2], 1e-4),
    ],
)
def test_the_profit_matches_an_adaptive_solver(given, rate, rtol):
    assert hj.club_profit(given, rate) == near(integrated(given, rate)[2], rtol)


@pytest.mark.slow
@pytest.mark.parametrize("given", SCENARIOS.values(), ids=SCENARIOS)
def test_both_methods_find_one_optimum_that_no_perturbation_beats(given):
    swept, climbed = hj.solve_club(given), hj.solve_club(given, method="gradient")
    assert swept.converged
    assert climbed.converged
    assert climbed.profit == near(swept.profit, 1e-7)
    np.testing.assert_allclose(climbed.rate, swept.rate, atol=2e-3 * swept.rate.max())
    assert hj.club_profit(given, swept.rate) == near(swept.profit, 1e-12)
    assert min(swept.rate.min(), swept.outside.min(), swept.inside.min()) >= 0
    assert max(swept.rate.max(), climbed.rate.max()) <= given.max_rate

    # The iterations use a coarser grid than the profit, which shows at stiff rates.
    slack = 1e-6 * swept.profit if given is SCENARIOS["stiff"] else 0
    rng = np.random.default_rng(0)
    for knots in (2, 5, 30, 401):
        noise = np.interp(swept.times, np.linspace(0, given.horizon, knots), rng.normal(size=knots))
        tried = np.clip(swept.rate + 0.02 * noise * swept.rate.mean(), 0, given.max_rate)
        assert hj.club_profit(given, tried) < swept.profit + slack


def test_the_solution_follows_the_dynamics_and_theorem_4_1():
    given = SCENARIOS["a binding cap"]
    best = hj.solve_club(given)
    expected = integrated(given, best.rate)
    np.testing.assert_allclose([best.outside[-1], best.inside[-1], best.profit], expected, 1e-7)
    first, second, _ = best.costates.T
    formula = (100 + 2 * 100 * 12 - first + second) * best.outside / (300 + 200 * best.outside**2)
    close = np.abs(np.minimum(formula, 1.5) - best.rate) < 2e-3
    assert np.mean(close) > 0.97  # A piecewise linear rate rounds the corners.
    assert 0.2 < np.mean(best.rate == 1.5) < 0.8


def test_the_costates_are_the_gradient_in_the_initial_state():
    given = SCENARIOS["people at the start"]
    best = hj.solve_club(given)
    slope = jax.jit(jax.grad(hj.club_profit))(given, best.rate)
    expected = slope.initial_outside, slope.initial_inside, slope.arrivals.initial_intensity
    np.testing.assert_allclose(best.costates[0, :2], expected[:2], rtol=1e-9)
    assert best.costates[0, 2] == near(expected[2], 1e-4)  # Its quadrature is of order two.
    assert best.costates[-1].tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", ["sweep", "gradient"])
def test_a_case_solved_by_hand(method):
    # Only the cover counts, and nobody arrives. The profit 100 × 5 (1 − exp(−10u)) − 10 w u² is
    # best at a constant u, and w is chosen to make that 0.1.
    weight = 2500 / np.e
    given = club(0, spend=0, flow_penalty=0, rate_penalty=weight, initial_outside=5)
    best = hj.solve_club(given, method=method)
    np.testing.assert_allclose(best.rate, 0.1, rtol=1e-4)
    assert best.profit == near(500 * (1 - 1 / np.e) - weight / 10, 1e-10)


def test_any_arrivals_of_one_decay_and_one_stream_will_do():
    given = hj.Club(general([7.0], [[[0.5]]], [1.5], [[13.0]]), **PAPER)
    rate = [0.5, 1.5, 0.0]
    assert hj.club_profit(given, rate) == near(integrated(club(start=20), rate)[2], 1e-9)


@pytest.mark.slow
def test_a_long_line_in_float32():
    rate = [1e-5, 1e-5]
    with jax.enable_x64(False):
        profit = hj.club_profit(club(1e5), rate)
    assert float(profit) == near(integrated(club(1e5), rate)[2], 1e-5)


def test_a_crowd_inside_does_not_change_the_best_rate():
    best, crowded = hj.solve_club(club()), hj.solve_club(club(initial_inside=1e12))
    np.testing.assert_allclose(crowded.rate, best.rate, rtol=1e-9)


def test_a_solution_that_does_not_exist_is_not_converged():
    assert not hj.solve_club(club(flow_penalty=0, rate_penalty=0)).converged


@pytest.mark.slow
def test_derivatives_of_the_solution_match_differences():
    def solved(cap):
        best = hj.solve_club(club(target_flow=12, max_rate=cap), steps=20)
        return jnp.array([best.profit, best.rate[3], best.inside[-1]])

    caps = 1.5 + np.array([0, 1e-3, -1e-3])
    values, slopes = jax.jit(jax.vmap(lambda cap: jax.jvp(solved, (cap,), (1.0,))))(caps)
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-3, rtol=2e-3)


def simulated(best, paths=20_000):
    """The numbers outside and inside at time 4 of 10, from each person's own three times."""
    rng = np.random.default_rng(1)
    fine = np.linspace(0, 10, 20_001)
    rate = np.interp(fine, best.times, best.rate)
    hazard = np.r_[0, np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(fine))]
    # Arrivals by generations: immigrants, the initial excitation's, and then their children.
    path = np.repeat(np.arange(paths), rng.poisson(7 * 4, paths))
    time = rng.uniform(0, 4, len(path))
    first = np.repeat(np.arange(paths), rng.poisson((20 - 7) / 1.5, paths))
    path, time = np.r_[path, first], np.r_[time, rng.exponential(1 / 1.5, len(first))]
    people = [(np.repeat(np.arange(paths), 30), np.zeros(30 * paths))]
    while len(path):
        people.append((path[time < 4], time[time < 4]))
        children = rng.poisson(0.5 / 1.5, len(people[-1][0]))
        path, time = (np.repeat(column, children) for column in people[-1])
        time = time + rng.exponential(1 / 1.5, len(time))
    path, time = map(np.concatenate, zip(*people, strict=True))
    admitted = np.interp(
        np.interp(time, fine, hazard) + rng.exponential(size=len(time)), hazard, fine
    )
    present = (admitted <= 4) & (admitted + rng.exponential(1 / 0.7, len(time)) > 4)
    inside = np.bincount(path, present) + rng.binomial(5, np.exp(-0.7 * 4), paths)
    return np.bincount(path, admitted > 4), inside


def test_the_variances_match_a_simulation():
    given = SCENARIOS["people at the start"]
    best = hj.solve_club(given)
    for draws, name in zip(simulated(best), ["outside", "inside"], strict=True):
        mean = getattr(best, name)[160]
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, getattr(best, f"{name}_var")[160])


def test_at_a_constant_rate_the_variances_are_those_of_a_two_phase_queue():
    given = club(start=20, initial_outside=30, initial_inside=5, cover=1e9, max_rate=0.875)
    best = hj.solve_club(given)
    queue = hj.Queue(given.arrivals, hj.Coxian([0.875, 0.7], [1.0]), [30, 5])
    expected = np.diagonal(hj.moments(queue, best.times[40::40]).phase_cov, axis1=1, axis2=2)
    np.testing.assert_allclose(np.c_[best.outside_var, best.inside_var][40::40], expected, 1e-5)


@pytest.mark.slow
def test_a_limit_binds_at_a_cost():
    def solve(limit):
        return hj.solve_club(club(), method="gradient", steps=10, inside_limit=limit)

    loose, tight = solve(100), solve(16)
    assert loose.converged
    assert tight.converged
    assert np.max(tight.inside + 2 * np.sqrt(tight.inside_var)) == near(16, 1e-4)
    assert tight.profit < solve(17).profit < loose.profit


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: club(flow_penalty=-1), "flow_penalty must be finite and not negative, got -1"),
        (lambda: club(horizon=0), "horizon must be positive"),
        (lambda: club(max_rate=np.nan), "max_rate must not be negative"),
        (lambda: hj.club_profit(club(), [1, -1]), "rate must be finite and not negative"),
        (lambda: hj.club_profit(club(), [1]), "Pass two or more"),
        (lambda: hj.solve_club(club(), method="newton"), "method is 'newton'"),
        (lambda: hj.solve_club(club(), steps=0), "steps is 0"),
        (lambda: hj.solve_club(hj.Hawkes(1, 0, 1)), "Pass a Club"),
        (lambda: hj.solve_club(hj.Club(TWO_BY_TWO, **PAPER)), "2 stream.*Pass a Hawkes"),
        (lambda: hj.club_profit(hj.Club(TWO_DECAYS, **PAPER), [1, 1]), "has 2 decay"),
        (lambda: hj.solve_club(club(), inside_limit=9), "Pass method='gradient'"),
        (
            lambda: hj.solve_club(club(initial_inside=12), method="gradient", inside_limit=12.5),
            "inside_limit is 12.5, which cannot be met.* to 12.9",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
