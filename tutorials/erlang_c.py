# %% [markdown]
# # Staffing beside Erlang C
#
# A call centre gets 1,000 calls an hour, which last three minutes on average. It wants to answer
# 80 % of them within 20 seconds. How many agents does that take?
#
# The usual answer is the Erlang C formula, which assumes that calls come independently of each
# other. We will reproduce it, and then let calls set off further calls while the averages stay the
# same. The centre is made up, and its logs are simulated.
#
# ## Erlang C's answer
#
# We measure time in minutes, and turn on float64, which suits exact results and their derivatives.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import poisson

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)

rate, within = 1000 / 60, 20 / 60
talk = hj.Exponential(rate=1 / 3)

# %% [markdown]
# The load $a$ is the arrival rate times the mean length $h$ of a call, so 50 agents are busy on
# average. With $c$ agents, the share of calls that are answered within a time τ is called the
# *service level*. For Poisson arrivals it is
#
# ```math
# 1 - \frac{c B}{c - a (1 - B)} \, e^{-(c - a) \tau / h},
# \qquad
# B = \frac{a^c / c!}{\sum_{k=0}^{c} a^k / k!}.
# ```


# %%
def erlang_c(agents):
    load = rate * talk.mean
    blocked = poisson.pmf(agents, load) / poisson.cdf(agents, load)
    delayed = agents * blocked / (agents - load * (1 - blocked))
    return 1 - delayed * np.exp(-(agents - load) * within / talk.mean)


# %% [markdown]
# Now the same centre as a Hawkes model. The *branching ratio* is the share of calls that an earlier
# call set off, here after five minutes on average. We lower the baseline as it rises, so that there
# are always 1,000 calls an hour. At a ratio of zero the calls are Poisson, and the two must agree.


# %%
def calls(ratio, delay=5.0):
    return hj.Hawkes(baseline=rate * (1 - ratio), jump=ratio / delay, decay=1 / delay, unit="min")


def service_level(ratio, agents):
    centre = hj.MultiServerQueue(calls(ratio), talk, agents)
    return hj.performance(centre, within=within).service_level


for agents in [54, 55, 56]:
    print(f"{agents}: formula {erlang_c(agents):.6f}, model {service_level(0.0, agents):.6f}")

# %% [markdown]
# So Erlang C asks for 56 agents.
#
# ## The same calls in bursts
#
# Suppose that seven calls in ten are set off by another. `performance` gives the exact long-run
# results for those 56 agents.

# %%
print(hj.performance(hj.MultiServerQueue(calls(0.7), talk, 56), within=within))

# %% [markdown]
# The agents are no busier than before, yet only 62 % of the calls are answered in time. They are
# idle between the bursts and overrun during them, and that is when most people call. It takes 60
# agents to reach the target.

# %% alt="The service level against the number of agents, with bursts and by Erlang C"
figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
hj.plots.service_level(calls(0.7), talk, within=within, ax=ax)
plt.show()

# %% [markdown]
# ## How much does the branching ratio matter?
#
# A ratio that is fitted to a log has an error, so we want to know how fast the answer moves with
# it. `required_servers` finds the fewest agents for a target, and JAX differentiates the service
# level through the solver.

# %%
print("ratio  agents needed  in time with 56  change for 0.01 more")
for ratio in [0.1, 0.3, 0.5, 0.7, 0.9]:
    needed = hj.required_servers(calls(ratio), talk, service_level=0.8, within=within)
    level, slope = jax.value_and_grad(service_level)(ratio, 56)
    print(f"{ratio:5}  {needed:13}  {level:15.1%}  {slope:13.2f} points")

# %% [markdown]
# Mild bursts cost one agent or none, and there Erlang C is good enough. The cost then rises ever
# faster, so a high ratio has to be known more precisely than a low one.
#
# ## Callers who hang up, and calls that are not exponential
#
# Real callers do not wait for ever. Give them an exponential patience with a mean of two minutes,
# and count those who hang up as not answered in time.

# %%
patience = hj.Exponential(rate=1 / 2)
for ratio in [0.0, 0.7]:
    needed = hj.required_servers(
        calls(ratio), talk, service_level=0.8, within=within, patience=patience
    )
    centre = hj.MultiServerQueue(calls(ratio), talk, needed, patience=patience)
    lost = hj.performance(centre, within=within).abandon_probability
    print(f"ratio {ratio}: {needed} agents, and {lost:.1%} of the callers hang up")

# %% [markdown]
# Those who leave shorten the line for the rest, so fewer agents reach the target, at the price of
# lost calls. So the two things that Erlang C leaves out pull in opposite directions. With callers
# this impatient, its 56 agents are more than the target needs, even with the bursts.
#
# The exact solver needs exponential calls. For any other law, `simulate_performance` estimates the
# same results with standard errors. We return to 60 agents and callers who wait, and try the
# exponential law first as a check.

# %%
laws = {"exponential": talk, "lognormal": hj.LogNormal(mean=3.0, variance=18.0)}
print(f"{'exact':12} {service_level(0.7, 60):.1%}")
simulated = {}
for name, law in laws.items():
    centre = hj.MultiServerQueue(calls(0.7), law, 60)
    found = hj.simulate_performance(centre, jax.random.key(0), horizon=3000.0, within=within)
    simulated[name] = found
    print(f"{name:12} {found.service_level:.1%} ± {found.standard_errors.service_level:.1%}")

# %% [markdown]
# The simulation agrees with the exact result. Doubling the variance of a call's length changes the
# service level far less than the bursts did.
#
# ## From a log
#
# With a log in place of parameters, fit the model to one stretch and test the answer on another.
# Here each stretch is 100 simulated hours. `replay` lets the second one's calls queue for the
# agents, and uses no model.

# %%
source = hj.Queue(calls(0.7), talk)
log, unseen = (hj.sample_events(source, jax.random.key(seed), 6000.0) for seed in [1, 2])

fitted = hj.fit_queue(log, hj.Exponential).model
needed = hj.required_servers(fitted.arrivals, fitted.service, service_level=0.8, within=within)
print(f"The fitted branching ratio is {fitted.arrivals.branching_ratio:.2f}.")
replayed = {agents: hj.replay(unseen, agents, within=within) for agents in [56, needed]}
for agents, result in replayed.items():
    print(f"{agents} agents answer {result.service_level:.0%} of the unseen calls in time.")

# %% [markdown]
# The fitted model's team comes close to the target, and Erlang C's does not. It may still be an
# agent or two from the true 60. Bursts make even 100,000 calls uncertain about their own mean rate
# by 1 %, which here is half an agent.
#
# ## Where this stops holding
#
# These are long-run results for a constant baseline and a fixed team. If demand follows the time of
# day, [make a schedule](next_week.md), since a cycle that is left out of a fit passes for bursts.
#
# The agents are alike and take calls in order of arrival. Waiting does not cause calls in this
# model, so it does not describe callers who redial because the line was long: more agents would
# remove those calls. [Finite servers](../servers.md) gives the method and its accuracy, and
# [`hawkes-jax staff`](../command.md#staff) answers the same question from a shell.
