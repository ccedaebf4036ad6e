import itertools

import numpy as np
import pytest

from hawkes_jax.planning.backtest import Trial, winner
from hawkes_jax.planning.candidates import SPECIFICATIONS, CandidateFit
from hawkes_jax.planning.quantiles import Quantiles
from hawkes_jax.planning.verdict import Evidence, short_hours

LEVELS, CAPACITY = np.array([0.5, 0.99]), np.array([20, 50])
EXCEEDED = [(0.5, 0.01), (0.9, 0.01), (0.5, 0.1), (0.9, 0.1)]
FACTORS = [(1, 1), (0.5, 0.5), (2, 2), (2, 0.5)]


def trial(form, exceeded):
    levels = Quantiles(np.zeros(0), CAPACITY, None)
    return Trial(
        CandidateFit(SPECIFICATIONS[form], None, -form), levels, np.array(exceeded), np.ones(10)
    )


def test_no_verdict_contradicts_itself_or_its_cautions():
    cases = EXCEEDED, EXCEEDED, EXCEEDED[::3], FACTORS, FACTORS, (0.5, 1, 2), (0, 1, 2)
    for later, whole, other, seen, needed, growth, form in itertools.product(*cases):
        trials = [trial(form, later), trial(3, other)]
        figures = ((CAPACITY * factors).astype(int) for factors in (seen, needed))
        found = Evidence(LEVELS, trials, *trials, trial(form, whole), *figures, growth)
        text = " ".join([found.verdict(), *found.cautions()])
        assert found.holds == (later == whole == EXCEEDED[0])
        assert found.holds == (f"{trials[0].name} holds" in text or "is enough" in text)
        assert ("far above" in text, "far below" in text) == (min(seen) < 1, max(seen) > 1)
        too_low = any(words in text for words in ("lower bound", "Go by the", "far below"))
        assert not (too_low and "too generous" in text)
        assert not ("lower bound" in text and ("far above" in text or later[1] == 0.01))
        assert not ("is enough" in text and "Beware" in text)
        assert not ("calm" in text and growth > 1)


@pytest.mark.parametrize(
    ("losses", "exceeded", "words"),
    [
        (np.full(10, 0.5), EXCEEDED[0], "did better (a loss of 0.50 against 1.00) and held."),
        (np.ones(10), EXCEEDED[0], "did as well (a loss of 1.00 against 1.00) and held."),
        (np.tile([0.2, 2], 5), EXCEEDED[0], "did about as well (a loss of 1.10 against 1.00)"),
        (np.full(10, 2), EXCEEDED[2], "did worse (a loss of 2.00 against 1.00) and did not hold."),
    ],
)
def test_the_verdict_says_how_the_observed_quantiles_did(losses, exceeded, words):
    chosen, rival = trial(1, EXCEEDED[0]), trial(0, exceeded)._replace(losses=losses)
    assert words in Evidence(LEVELS, [chosen], chosen, rival, chosen, *[CAPACITY] * 2, 1).verdict()


def test_the_choice_goes_by_what_held_then_by_the_loss_and_then_by_bic():
    def tried(form, bic, losses, held=True):
        own = trial(form, EXCEEDED[0])._replace(earlier_losses=losses, held_earlier=held)
        return own._replace(fitted=own.fitted._replace(bic=bic))

    best, tied = tried(0, 50, np.ones(10)), tried(1, 40, np.tile([0.2, 2], 5))
    worse, missed = tried(2, 30, np.full(10, 1.1)), tried(3, 20, np.zeros(10), held=False)
    assert winner([best, tied, worse, missed]) is tied
    assert winner([best, tried(1, 49, np.ones(10))]) is best


def test_hours_that_were_short_are_named():
    hourly, spent = np.full((168, 2), 2), np.tile([1.0, 1, 1, 0, 0], (168, 1))
    assert not list(short_hours(hourly, spent, LEVELS))
    spent[32, 4] = 56
    (note,) = short_hours(hourly, spent, LEVELS)
    assert "exceeded 10 % of the time" in note
    assert note.endswith(" 2 against 4 at Tue 08:00.")
