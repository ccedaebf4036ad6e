# %% [markdown]
# # From a log to next week's schedule
#
# A help desk wants to answer 80 % of its calls within 20 seconds. It has a record of the last eight
# weeks. How many people should be on the phones in each hour of next week?
#
# We will read the record, make the schedule, test it on a week that it has not seen, and write it
# to a file. The calls are simulated, and the same code takes a log of your own.
#
# ## Read the log
#
# A log has one row for each arrival, with its time and either its end or its duration.

# %%
import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hawkes_jax as hj

path = "examples/simulated_calls.csv"
print(pd.read_csv(path, nrows=3))

# %% [markdown]
# `read_events` [finds the columns](../logs.md#reading-a-file) and converts them to the unit that we
# ask for. Check that the count, the span and the mean length are what you expect.

# %%
log = hj.read_events(path, unit="h")
print(log)
print(f"A call lasts {60 * log.durations.mean():.1f} minutes on average.")

# %% [markdown]
# Before any model, look at the calls in each hour.

# %% alt="Simulated calls in each hour of eight weeks, with the weeks drawn over each other"
started = log.origin + pd.to_timedelta(log.times, unit="h")
hourly = pd.Series(1, started).resample("h").sum()

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for _, calls in hourly.resample("W"):
    ax.plot(calls.index.day_of_week + calls.index.hour / 24, calls, "C0", alpha=0.5, linewidth=1)
ax.set_xticks(np.arange(7) + 0.5, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
ax.set(ylabel="calls in the hour", title="Eight simulated weeks, one line each")
plt.show()

# %% [markdown]
# The weeks share a shape, but the same hour differs widely from one week to the next. If calls came
# independently at a rate set by the hour of the week, each hour's count would be Poisson, and its
# variance over the weeks would equal its mean.

# %%
same_hour = hourly.groupby([hourly.index.day_of_week, hourly.index.hour])
dispersion = same_hour.var().sum() / same_hour.mean().sum()
print(f"The variance is {dispersion:.1f} times the mean.")

# %% [markdown]
# It is several times the mean, so these calls come in bursts and busy spells. A schedule has to
# cover those as well as the weekly shape.
#
# ## Make the schedule
#
# `schedule` fits a weekly cycle, a Hawkes process for the bursts and the law of a call's length. It
# then simulates the coming week from the state at the end of the log. It always works in float64,
# so there is no JAX setting to change.

# %%
within = datetime.timedelta(seconds=20)
week = hj.schedule(log, service_level=0.8, within=within)
print(week)

# %% [markdown]
# The schedule starts where the log ends, at closing time on a Saturday, and answers two questions.
# The *servers* are the people who answer 80 % of the week's calls in time, while the other callers
# wait in line. A *capacity* is for a system in which nobody waits, such as telephone lines: the
# 99 % capacity is enough for 99 % of its hour. We come to the backtest below, and
# [Reading the output](../schedule.md#reading-the-output) explains the rest.

# %% alt="The recent calls and the forecast, the servers beside Erlang C's, and the backtest"
hj.plots.schedule_page(week, title="Simulated calls")
plt.show()

# %% [markdown]
# Here is Monday. Erlang C, the usual formula of call centres, takes each hour's calls to be
# Poisson, and asks for fewer people.

# %%
rota = pd.DataFrame(
    {
        "calls": week.arrivals.round().astype(int),
        "servers": week.servers,
        "erlang_c": week.erlang_c,
        "lines": week.capacity[0.99],
    },
    index=week.times,
)
print(rota.loc["2025-10-27 08:00":"2025-10-27 17:00"])

# %% [markdown]
# ## Test it on a week that it has not seen
#
# Are the extra people needed? We can go back a week, make a schedule from what was known then, and
# let the calls that followed queue for its servers. `replay` does the queueing, with no model.

# %%
monday = pd.Timestamp("2025-10-20")
known = hj.read_events(path, unit="h", end=monday)
unseen = hj.read_events(path, unit="h", start=monday)
earlier = hj.schedule(known, service_level=0.8, within=within)

served = {}
for name, servers in {"schedule": earlier.servers, "Erlang C": earlier.erlang_c}.items():
    served[name] = hj.replay(unseen, servers, step=1.0, within=within).service_level
    print(f"{name}: {served[name]:.0%} answered in time, with {servers.sum()} hours of work")

# %% [markdown]
# One week is a small sample, since a single busy spell can decide it. `schedule` has therefore
# already made this test from several earlier dates, and keeps the result as its *backtest*.

# %%
backtest = week.backtest
print(f"Over {len(backtest.origins)} earlier weeks, for an aim of 80 %:")
print(f"schedule: {backtest.service_level:.0%} answered in time")
print(f"Erlang C: {backtest.erlang_c_service_level:.0%} answered in time")

# %% [markdown]
# The schedule comes close to the aim. Erlang C uses fewer people, and falls well short.
#
# ## Ask what if, and hand it over
#
# Suppose that a campaign will bring a fifth more callers. More independent bursts partly even each
# other out, so the work to be scheduled grows by less than a fifth.

# %%
busier = hj.schedule(log, service_level=0.8, within=within, growth=1.2)
print(f"{week.servers.sum()} hours of work become {busier.servers.sum()}.")

# %% [markdown]
# `rota.to_csv("week.csv")` writes our table for a rostering tool. The command line goes from the
# log to [such a file](../schedule.md#csv) in one step:
#
# ```sh
# hawkes-jax schedule examples/simulated_calls.csv --service-level 80% --within 20s --csv week.csv
# ```
#
# ## Where this stops holding
#
# These calls were simulated from the kind of model that `schedule` fits, which flatters it. The
# [scores on real logs](../schedule_method.md#scores-on-real-logs) are a better guide, and the
# backtest on your own log is the best.
#
# The schedule knows no holidays, weather or trend. It also takes the log to show all the demand, so
# callers who met a busy tone are missing from it. Its servers are people at the phones: breaks and
# shifts are left to the rostering tool. [Schedules](../schedule.md) has the other options, such as
# steps of a quarter of an hour and callers who hang up.
