# %% [markdown]
# # Why Poisson sizing fails
#
# Visitors arrive, stay for a while and leave, and each needs a place: a seat, a bike or a
# connection. How many places are enough 99 % of the time?
#
# The textbook answer needs only two averages. If arrivals are Poisson, the number present is
# Poisson too, with a mean of the arrival rate times the mean stay, whatever the law of a stay. We
# will see how far off that is when one arrival sets off others. Then we will set a Hawkes model
# beside the plainest rival, which is to read the answer off the log.
#
# ## Two systems with the same averages
#
# In a [Hawkes process](../model.md) each arrival raises the rate of arrivals by `jump`, and that
# rise fades at the rate `decay`. So it sets off `jump / decay` others on average, which is the
# *branching ratio*. Both systems below get 20 visitors an hour, who stay for half an hour on
# average. In the second, three quarters of them were set off by an earlier one.
#
# All data on this page is simulated. We turn on float64, since we will ask for small probabilities.

# %%
import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import poisson

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)

stay = hj.Exponential(rate=2.0)
calm = hj.Queue(hj.Hawkes(baseline=20.0, jump=0.0, decay=4.0, unit="h"), stay)
bursty = hj.Queue(hj.Hawkes(baseline=5.0, jump=3.0, decay=4.0, unit="h"), stay)


# %% [markdown]
# We simulate a week of each, and count who is present in every minute.


# %% alt="A simulated week: Poisson arrivals stay near their mean, and bursts go far above it"
def present(log):
    """The number who have arrived and not yet left, at each minute of a log."""
    minutes = np.arange(0, log.horizon, 1 / 60)
    departures = np.sort(log.times + log.durations)
    return np.searchsorted(log.times, minutes) - np.searchsorted(departures, minutes)


figure, axes = plt.subplots(2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
for ax, queue, title in zip(axes, [calm, bursty], ["Poisson", "Hawkes"], strict=True):
    numbers = present(hj.sample_events(queue, jax.random.key(4), horizon=7 * 24.0))
    ax.plot(np.arange(len(numbers)) / 60, numbers, linewidth=0.6)
    ax.axhline(poisson.ppf(0.99, 10), color="k", linestyle="--", label="Poisson's 99 % level")
    ax.set(title=f"{title} arrivals, simulated", ylabel="present")
axes[0].legend(frameon=False)
axes[1].set_xlabel("hours")
plt.show()

# %% [markdown]
# ## The mean is right, and the variance is not
#
# Write α for the jump, β for the decay and ν for the rate at which a visitor leaves. In the long
# run the number present, $Q$, has
#
# ```math
# \frac{\operatorname{Var} Q}{\operatorname{E} Q}
# = 1 + \frac{\alpha (2\beta - \alpha)}{2 (\beta - \alpha)(\nu + \beta - \alpha)}.
# ```
#
# Poisson sizing keeps only the 1. The other term is large when the branching ratio is near one, and
# when a burst is over before its first visitors have left. Here it is 2.5.

# %%
for name, queue in {"Poisson": calm, "Hawkes": bursty}.items():
    steady = hj.steady_state(queue)
    places = hj.quantile(queue, math.inf, 0.99)
    print(f"{name}: mean {steady.queue_mean:.0f}, variance {steady.queue_var:.0f}, {places} places")

# %% [markdown]
# The time `math.inf` asks for the long run. These results are computed from the model and not
# simulated, and so is the whole distribution, which has a long tail on the right.

# %% alt="The distribution of the number present, much wider than the Poisson one of the same mean"
figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
hj.plots.pmf(bursty, math.inf, ax=ax)
plt.show()

# %% [markdown]
# ## Three answers from one log
#
# In practice we have a log and no parameters. Take two weeks of the bursty system, and fit a model
# to them.

# %%
log = hj.sample_events(bursty, jax.random.key(1), horizon=14 * 24.0)
print(hj.fit_queue(log, hj.Exponential))

# %% [markdown]
# We size the system from that log in three ways: with the Poisson formula, with the fitted model,
# and with the quantile of the numbers that were observed, which needs no model at all.

# %%
levels = np.array([0.9, 0.99, 0.999])


def size(log):
    """The places that each method asks for, at each level."""
    model = hj.fit_queue(log, hj.Exponential).model
    places = {
        "Poisson": poisson.ppf(levels, log.durations.sum() / log.horizon),
        "Hawkes": [hj.quantile(model, math.inf, level) for level in levels],
        "observed": np.quantile(present(log), levels, method="inverted_cdf"),
    }
    return pd.DataFrame(places, index=levels).astype(int)


places = size(log)
print(places)

# %% [markdown]
# The observed quantile is right on its own log by construction, so a fair score needs other data.
# We simulate two more years, which none of the methods has seen, and measure the share of that time
# in which each answer was too small.

# %%
future = present(hj.sample_events(bursty, jax.random.key(2), horizon=2 * 365 * 24.0))
short = places.map(lambda enough: np.mean(future > enough))
short.insert(0, "aim", 1 - levels)
print(short.to_string(float_format="{:.2%}".format))

# %% [markdown]
# Poisson's 99 % level is exceeded eight or nine times as often as it promises. A longer log would
# not help, because the mean was never the problem. The other two answers are both far closer.
#
# ## Does the model beat the observed quantile?
#
# One log cannot say, as either may have been lucky. So we repeat the experiment on 40 logs, and
# compare each answer with the true quantile.

# %%
keys = jax.random.split(jax.random.key(3), 40)
answers = pd.concat([size(hj.sample_events(bursty, key, horizon=14 * 24.0)) for key in keys])
truth = pd.Series([int(hj.quantile(bursty, math.inf, level)) for level in levels], levels)

errors = answers.sub(truth[answers.index].to_numpy(), axis=0)
typical = (errors**2).groupby(level=0).mean() ** 0.5
print("Root mean square error, in places")
print(typical.round(1))

# %% alt="The answers from 40 simulated logs, by method and level, beside the true quantile"
figure, axes = plt.subplots(1, 3, figsize=(8, 3.2), sharey=True, layout="constrained")
for ax, level in zip(axes, levels, strict=True):
    ax.boxplot(answers.loc[level], tick_labels=answers.columns, whis=(0, 100), widths=0.6)
    ax.axhline(truth[level], color="C0", linestyle="--", label="true quantile")
    ax.set_title(f"Enough {100 * level:g} % of the time")
axes[0].set_ylabel("places, from 40 simulated logs")
axes[0].legend(frameon=False)
plt.show()

# %% [markdown]
# Each box holds half of the 40 answers, and its whiskers reach the least and the greatest.
#
# At 90 % the observed quantile is about as good as the model, and it is simpler. The model gains as
# the level rises. The top 0.1 % of two weeks is 20 minutes, so the observed quantile rests on one
# or two bursts, while the fit learns from every arrival. A model can also answer what the log
# cannot, such as [what happens in the next two hours](../capacity.md#forecasts), or
# [with a fifth more visitors](../planning.md#growth).
#
# ## Where this stops holding
#
# The model had an advantage here, since we fitted the very family that made the data. On a real log
# it is only an approximation, and the observed quantile may do as well or better.
# [`plan`](../planning.md) therefore makes this comparison on your own log. It chooses a model on
# the earlier part, and scores it beside Poisson and the observed quantile on the later part.
#
# A variance above the mean does not prove that arrivals set each other off. A daily rhythm gives
# one too, and [passes for bursts](../fitting.md#cycles) unless it is in the model. Lastly, everyone
# here got a place at once. If they wait for one, see [Staffing beside Erlang C](erlang_c.md).
