"""Lists and stacks of logs, against one log at a time."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from tests.cases import near

MIDNIGHT = pd.Timestamp("2024-03-04", tz="Asia/Kolkata")
CYCLE = hj.PeriodicBaseline([0.5, 3.0, 1.25], 24)
MODELS = {
    "constant": hj.Hawkes(1.2, 0.75, 1.5),
    "cyclic": hj.Queue(
        hj.Hawkes(CYCLE, 0.75, 0.1, 2.0, origin=MIDNIGHT, unit="h"), hj.Gamma(shape=2, mean=1)
    ),
}


def log(count, first_hour):
    rng, start = np.random.default_rng(count), MIDNIGHT + pd.Timedelta(hours=first_hour)
    times = start + pd.to_timedelta(rng.integers(0, 600, count), "min")
    stays = np.where(np.arange(count) % 5, rng.exponential(size=count), np.inf)
    end = start + pd.Timedelta(hours=10)
    return hj.Events(times, start=start, end=end, durations=stays if count else None, unit="h")


LOGS = [log(30, 0), log(0, 13.5), log(41, 8007.25), log(7, 31)]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_stack_gives_each_log_its_own_results(model):
    @jax.vmap
    def results(events):
        own = hj.residuals(model, events), hj.intensity(model, events, np.array([0, 4.5, 10]))
        return *jax.value_and_grad(hj.log_likelihood)(model, events), *own

    stack = hj.stack_events(LOGS)
    values, gradients, residuals, intensities = jax.jit(results)(stack)
    assert stack.count.tolist() == [30, 0, 41, 7]
    for k, events in enumerate(LOGS):
        assert values[k] == near(hj.log_likelihood(model, events), 1e-12)
        np.testing.assert_allclose(residuals[k, : len(events)], hj.residuals(model, events), 1e-10)
        assert np.isnan(residuals[k, len(events) :]).all()
        np.testing.assert_allclose(intensities[k], hj.intensity(model, events, [0, 4.5, 10]), 1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize("logs", [LOGS, [*LOGS, log(70, 5), log(9, 2), log(8, 50)]], ids=len)
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_list_gives_the_sum_and_the_pooled_residuals(model, logs):
    total = sum(hj.log_likelihood(model, each) for each in logs)
    assert hj.log_likelihood(model, logs) == near(total, 1e-12)
    pooled = np.concatenate([hj.residuals(model, each) for each in logs])
    np.testing.assert_array_equal(hj.residuals(model, logs), pooled)
    distance = np.max(
        np.abs(np.sort(-np.expm1(-pooled)) - (np.arange(len(pooled)) + 0.5) / len(pooled))
    )
    assert hj.goodness_of_fit(model, logs).statistic == near(distance + 0.5 / len(pooled), 1e-9)


def test_many_short_logs_do_not_reject_the_true_model():
    rng = np.random.default_rng(0)
    logs = [hj.Events(rng.uniform(0, 2, rng.poisson(2.4)), start=0, end=2) for _ in range(300)]
    test = hj.goodness_of_fit(hj.Hawkes(1.2, 0.0, 1.5), logs)
    assert test.p_value > 0.01
    assert "joined end to end" in test.notes[0]
    assert hj.goodness_of_fit(hj.Hawkes(2.0, 0.0, 1.5), logs).p_value < 1e-6


def test_origins_lengths_and_notes_do_not_trace_again():
    traces = []
    counted = jax.jit(lambda events: traces.append(1) or events.count)
    for count in range(1, 6):
        events = hj.Events(count + np.arange(count), notes=[str(count)])
        assert counted(hj.stack_events([events], size=8)) == count
    assert len(traces) == 1


def test_a_stack_goes_through_batch_map():
    model = MODELS["constant"]
    values = hj.batch_map(lambda events: hj.log_likelihood(model, events), hj.stack_events(LOGS))
    np.testing.assert_allclose(values, [hj.log_likelihood(model, each) for each in LOGS], 1e-12)


def test_a_member_that_starts_before_the_state_is_nan():
    early = [log(7, 31), log(7, -1)]
    values = jax.vmap(hj.log_likelihood, (None, 0))(MODELS["cyclic"], hj.stack_events(early))
    assert np.isnan(values).tolist() == [False, True]
    with pytest.raises(ValueError, match="events starts at.*1 h before"):
        hj.log_likelihood(MODELS["cyclic"], early * 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.stack_events(LOGS, size=40), "size is 40, but a log has 41"),
        (lambda: hj.stack_events([LOGS[0], hj.Events([1.0], unit="s")]), "logs has the units"),
        (lambda: hj.stack_events([LOGS[0], hj.Events([1.0])]), "logs has origins that are"),
        (lambda: hj.fit_arrivals(hj.stack_events(LOGS)), "events comes from stack_events"),
        (lambda: hj.residuals(MODELS["constant"], hj.stack_events(LOGS)), "events holds.*vmap"),
        (lambda: hj.log_likelihood(MODELS["constant"], []), "events is an empty list"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_timedeltas_are_times_of_a_log():
    model, hours = MODELS["constant"], datetime.timedelta(hours=4.5)
    assert hj.intensity(model, LOGS[0], hours) == hj.intensity(model, LOGS[0], 4.5)
    fit = hj.fit_arrivals(LOGS[2], period=datetime.timedelta(days=1), bins=3, ties="jitter")
    assert fit.model.baseline.period == 24
    assert any("spread at random over 1 min" in note for note in fit.notes)
