"""The steady state with finitely many servers, against an exact chain and Erlang's formulas."""

import dataclasses
import datetime
import math

import jax
import mpmath
import numpy as np
import pytest
from pyworkforce.queuing import ErlangC
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.exact.servers.measures import stages_passed
from tests import unborn_offspring

FIELDS = [field.name for field in dataclasses.fields(hj.Performance)]
STAY = hj.Exponential(rate=1.0)


def centre(baseline, jump, decay, servers, leave=0.0, room=None, speed=1.0):
    """A model whose rates are `speed` times these, and whose mean service is 1 / `speed`."""
    patience = (
        None if isinstance(leave, float) and not leave else hj.Exponential(rate=speed * leave)
    )
    arrivals = hj.Hawkes(speed * baseline, speed * jump, speed * decay)
    service = hj.Exponential(rate=speed)
    return hj.MultiServerQueue(arrivals, service, servers, patience=patience, waiting_room=room)


def assert_same(found, expected, rtol, atol=1e-12):
    for name in FIELDS:
        pair = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(*pair, rtol=rtol, atol=atol, err_msg=name)


def case(name, rates, servers, phases, levels, *, slow=False, **options):
    marks = [pytest.mark.slow] * slow
    return pytest.param(rates, servers, options, phases, levels, id=name, marks=marks)


CHAINS = [
    case("patience", (2.0, 0.9, 2.0), 5, 40, 120, leave=0.7),
    case("nobody leaves", (2.0, 0.9, 2.0), 5, 40, 600),
    case("a loss system", (2.0, 0.9, 2.0), 3, 40, 0, room=0),
    case("an overloaded room", (4.0, 0.9, 2.0), 3, 50, 0, room=70),
    case("a room and patience", (2.0, 0.9, 2.0), 3, 40, 0, room=2, leave=3.0),
    case("overloaded", (9.0, 1.0, 4.0), 2, 40, 300, leave=0.2),
    case("one server", (0.3, 20.0, 50.0), 1, 30, 400),
    case("rare fast bursts at 0.9", (0.08, 90.0, 100.0), 1, 220, 1800, leave=2.0, slow=True),
    case("0.9 with patience", (1.0, 0.9, 1.0), 12, 250, 700, leave=0.5, slow=True),
    case("0.9 at a load of 0.99", (0.099, 90.0, 100.0), 1, 220, 160_000, slow=True),
    case("0.9 at a load of 0.99, 40 servers", (3.96, 4.5, 5.0), 40, 260, 160_000, slow=True),
    case("slow bursts", (4.0, 0.025, 0.05), 10, 260, 1500, slow=True),
]


@pytest.mark.parametrize(("rates", "servers", "options", "phases", "levels"), CHAINS)
def test_it_matches_the_chain_of_unborn_offspring(rates, servers, options, phases, levels):
    exact = unborn_offspring.solve(
        *rates, servers, **options, within=0.7, phases=phases, levels=levels
    )
    model = centre(*rates, servers, **options)
    assert_same(hj.performance(model, within=0.7), exact, rtol=1e-7)
    pmf = np.pad(exact.pmf, (0, 200))
    np.testing.assert_allclose(hj.pmf(model, math.inf, 150), pmf[:150], rtol=0, atol=1e-10)
    chances = np.array([0, 0.013, 0.5, 0.99, 1 - 1e-6])
    quantiles = np.searchsorted(np.cumsum(pmf), chances)
    np.testing.assert_array_equal(hj.quantile(model, math.inf, chances), quantiles)
    tails, at = np.cumsum(pmf[::-1])[::-1], np.resize([-1, *quantiles], 64)
    np.testing.assert_allclose(hj.tail_probability(model, math.inf, at), tails[at + 1], rtol=1e-6)


def erlang_b(load, servers):
    return math.exp(stats.poisson.logpmf(servers, load) - stats.poisson.logcdf(servers, load))


@pytest.mark.parametrize(("load", "servers"), [(0.99, 1), (8.0, 14), (4950.0, 5000)])
def test_poisson_arrivals_give_erlang_b_and_c(load, servers):
    blocked = erlang_b(load, servers)
    found = hj.performance(centre(load, 0.0, 1.0, servers, room=0))
    assert found.blocking_probability == pytest.approx(blocked, rel=1e-9)
    delayed = blocked / (1 - load / servers * (1 - blocked))
    found = hj.performance(centre(load, 0.0, 1.0, servers), within=0.03)
    expected = delayed, 1 - delayed * math.exp((load - servers) * 0.03), delayed / (servers - load)
    found = found.delay_probability, found.service_level, found.mean_wait
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(("load", "servers", "leave"), [(12.0, 10, 0.5), (5100.0, 5000, 2.0)])
def test_poisson_arrivals_give_erlang_a(load, servers, leave):
    x, y = (
        servers / leave,
        load / leave,
    )  # Palm's formula, as Garnett, Mandelbaum and Reiman give it.
    ratio = float(x * mpmath.exp(y) * mpmath.mpf(y) ** -x * mpmath.gammainc(x, 0, y))
    blocked = erlang_b(load, servers)
    delayed = ratio * blocked / (1 + (ratio - 1) * blocked)
    abandoned = delayed * (servers / (load * ratio) + 1 - servers / load)
    found = hj.performance(centre(load, 0.0, 1.0, servers, leave))
    found = found.delay_probability, found.abandon_probability
    np.testing.assert_allclose(found, (delayed, abandoned), rtol=1e-9)


@pytest.mark.parametrize(("calls", "minutes", "target"), [(100, 3, 0.8), (2500, 7, 0.95)])
def test_erlang_c_agrees_with_pyworkforce(calls, minutes, target):
    peer = ErlangC(transactions=calls, aht=minutes, asa=1 / 3, interval=30)
    expected = peer.required_positions(service_level=target)
    arrivals = hj.Hawkes(calls / 30, 0.0, 1.0, unit="min")
    service, within = hj.Exponential(rate=1 / minutes), datetime.timedelta(seconds=20)
    servers = hj.required_servers(arrivals, service, service_level=target, within=within)
    assert servers == expected["raw_positions"]
    found = hj.performance(hj.MultiServerQueue(arrivals, service, servers), within=within)
    assert found.service_level == pytest.approx(expected["service_level"], rel=1e-9)


@pytest.mark.parametrize(("servers", "leave"), [(60, 0.0), (10**6, 0.3), (4, 1.0)])
def test_many_servers_or_patience_like_service_give_the_infinite_server_queue(servers, leave):
    model = centre(2.0, 0.9, 2.0, servers, leave)
    expected = hj.pmf(hj.Queue(model.arrivals, model.service), math.inf, 150)
    np.testing.assert_allclose(hj.pmf(model, math.inf, 150), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.05, 3.0, 200.0])
def test_five_thousand_servers_at_a_branching_ratio_of_nine_tenths(decay):
    model = centre(495.0, 0.9 * decay, decay, 5000, leave=1.0)
    pmf = np.asarray(hj.pmf(hj.Queue(model.arrivals, model.service), math.inf, 16384))
    waiting = pmf @ np.maximum(np.arange(len(pmf)) - 5000, 0)
    assert hj.performance(model).waiting_mean == pytest.approx(waiting, rel=1e-6)
    # Where nobody leaves, all the work is done.
    found = hj.performance(centre(495.0, 0.9 * decay, decay, 5000))
    assert found.utilization == pytest.approx(0.99, rel=1e-9)


def test_a_far_tail_is_relatively_accurate():
    levels = np.resize([30, 100, 2e9], 64)
    found = hj.tail_probability(centre(3.0, 0.0, 1.0, 2, leave=1.0), math.inf, levels)
    np.testing.assert_allclose(found, stats.poisson.sf(levels, 3.0), rtol=1e-9)
    found = hj.tail_probability(centre(0.5, 0.0, 1.0, 1), math.inf, levels)
    np.testing.assert_allclose(found, 0.5 ** (levels + 1), rtol=1e-9)


@pytest.mark.parametrize("leave", [0.0, 1e-9, 0.3, 50.0])
def test_the_stages_passed_are_negative_binomial(leave):
    counts, servers, time = np.r_[0:6, 9_900.0], 5000.0, np.r_[[1e-3] * 6, 2.0]

    def exact(count, time):
        rate = mpmath.mpf(leave or 1e-25)
        shape, odds = servers / rate + 1, mpmath.exp(-rate * time)
        return mpmath.binomial(shape + count - 1, count) * odds**shape * (1 - odds) ** count

    with mpmath.workdps(60):
        expected = [float(exact(*pair)) for pair in zip(counts, time, strict=True)]
    found = jax.jit(stages_passed)(counts, servers, leave, time)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"leave": 0.4}, {"room": 0}, {"leave": 2.0, "room": 3}])
@pytest.mark.parametrize("target", [0.02, 0.8, 0.9999])
def test_required_servers_is_the_least_and_compiles_nothing_more(options, target, compilations):
    def level(servers):
        model = centre(9.0, 0.5, 2.0, servers, **options)
        return hj.performance(model, within=0.1).service_level if options or servers > 12 else 0

    model = centre(9.0, 0.5, 2.0, 1, **options)
    arguments = dict(within=0.1, patience=model.patience, waiting_room=model.waiting_room)
    hj.required_servers(model.arrivals, STAY, service_level=0.5, **arguments)
    compilations.clear()
    servers = hj.required_servers(model.arrivals, STAY, service_level=target, **arguments)
    assert not compilations
    assert level(servers) >= target
    assert servers == 1 or level(servers - 1) < target


def test_the_unit_of_time_changes_only_the_wait():
    plain = hj.performance(centre(2.0, 0.9, 2.0, 5, 0.7), within=0.5)
    fast = hj.performance(centre(2.0, 0.9, 2.0, 5, 0.7, speed=1e6), within=5e-7)
    assert_same(dataclasses.replace(fast, mean_wait=1e6 * fast.mean_wait), plain, rtol=1e-10)


def _level(point, leaving=True):
    model = centre(*point[:3], 5, point[3] if leaving else 0.0, speed=point[4])
    return hj.performance(model, within=point[5]).service_level


@pytest.mark.slow
@pytest.mark.parametrize("leaving", [True, False])
@pytest.mark.parametrize(("jump", "within"), [(0.9, 0.3), (0.0, 0.0)])
def test_derivatives_match_differences_of_the_chain(leaving, jump, within):
    def exact(p):
        options = dict(leave=p[3] * leaving, within=p[5] * p[4], phases=45, levels=600)
        return unborn_offspring.solve(*p[:3], 5, **options).service_level

    point, step = np.array([2.0, jump, 2.0, 0.7, 1.3, within]), 1e-5
    ahead = np.array([[exact(point + k * step * e) for k in range(3)] for e in np.eye(6)])
    found = jax.grad(_level)(point, leaving)
    np.testing.assert_allclose(found, ahead @ [-1.5, 2, -0.5] / step, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_in_either_order_of_modes():
    point, step = np.array([2.0, 0.9, 2.0, 0.7, 1.3, 0.3]), 1e-5
    gradient = jax.grad(_level)
    rows = [gradient(point + step * e) - gradient(point - step * e) for e in np.eye(6)]
    for hessian in (jax.hessian(_level), jax.jacrev(gradient)):
        np.testing.assert_allclose(hessian(point), np.array(rows) / (2 * step), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_a_batch_gives_each_member_its_own_answer_or_nan(wide):
    rates = [(2.0, 0.2, 2.0), (0.4, 1.8, 2.0), (4.9, 0.0, 1.0), (3.0, 1.0, 2.0), (1.0, 3.0, 2.0)]
    rates = np.array([*rates, (0.002, 1.998, 2.0)], np.float32)
    expected = [hj.performance(centre(*row, 5), within=0.3) for row in rates[:3]]
    with jax.enable_x64(wide):
        found = jax.vmap(lambda row: hj.performance(centre(*row, 5), within=0.3))(rates)
    for row, each in enumerate(expected):
        assert_same(jax.tree.map(lambda x, row=row: x[row], found), each, 1e-9 if wide else 2e-3)
    assert np.isnan(np.array(jax.tree.leaves(found))[:, 3:]).all()


CALLS = hj.Hawkes(3.0, 0.6, 1.0)
CYCLE = hj.Seasonality([1.0, 2.0], 24)
NOT_EXACT = {
    "LogNormal service": (CALLS, hj.LogNormal(mean=1, variance=1), 9, {}),
    "Erlang patience": (CALLS, STAY, 9, {"patience": hj.Erlang(2, mean=1)}),
    "a schedule": (CALLS, STAY, [9, 12], {"step": 1.0}),
    "several decays": (hj.SumExpHawkes(1, [0.1, 0.1], [1, 2]), STAY, 9, {}),
    "marks": (hj.Hawkes(1, 0.1, 1, marks=STAY), STAY, 9, {}),
    "a seasonality": (hj.Hawkes(1, 0.1, 1, seasonality=CYCLE), STAY, 9, {}),
    "a baseline": (hj.Hawkes(hj.PeriodicBaseline([1, 2], 24), 0.1, 1), STAY, 9, {}),
}


@pytest.mark.parametrize("feature", NOT_EXACT)
def test_a_model_with_no_exact_result_is_sent_to_simulation(feature):
    *arguments, options = NOT_EXACT[feature]
    with pytest.raises(ValueError, match=f"with {feature}.*Call simulate_performance"):
        hj.performance(hj.MultiServerQueue(*arguments, **options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.performance(centre(3.0, 0.6, 1.0, 7)), "servers is 7.*Pass 8 servers or more"),
        (lambda: hj.performance(centre(7.0, 0.0, 1.0, 7)), "servers is 7"),
        (lambda: hj.performance(centre(3.0, 1.0, 1.0, 7, 1.0)), "jump < decay"),
        (lambda: hj.performance(centre(0.0, 0.5, 1.0, 7)), "baseline is 0"),
        (lambda: hj.performance(hj.Queue(CALLS, STAY)), "Pass MultiServerQueue"),
        (lambda: hj.performance(centre(7.00001, 0.0, 1.0, 7, room=10**9)), "cannot be computed"),
        (lambda: hj.performance(centre(9.0, 0.0, 1.0, 7, 1e-12)), "cannot be computed"),
        (lambda: hj.pmf(centre(3.0, 0.6, 1.0, 9), 2.0, 5), "t is 2.0.*math.inf"),
        (lambda: hj.quantile(centre(3.0, 0.6, 1.0, 9), math.inf, 0.5, of="count"), "arrivals"),
        (lambda: hj.moments(centre(3.0, 0.6, 1.0, 9), 1.0), "Call performance"),
        (lambda: hj.required_servers(CALLS, STAY, service_level=80, within=1), "not a percentage"),
        (
            lambda: hj.required_servers(hj.Hawkes(2e6, 0, 1), STAY, service_level=0.8, within=1),
            "one unit of time",
        ),
    ],
)
def test_an_error_says_what_to_change(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_result_that_has_not_converged_is_refused():
    with pytest.raises(ValueError, match="cannot be computed to 1e-6"):
        hj.performance(centre(0.005, 99.0, 100.0, 1))
