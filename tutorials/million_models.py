# %% [markdown]
# # A million models and their gradients
#
# A service holds 20 connections on average. How many it needs room for depends on how strong its
# bursts are and how quickly they pass. Which bursts are the costly ones, and would it help more to
# weaken them or to spread them out?
#
# We will answer for a million models at once, with the derivatives of each. No data is involved,
# and we stay in JAX's default float32 until the last check.
#
# ## Write it for one model
#
# Time is measured in mean stays, and a stay has an Erlang law of three phases. Two numbers describe
# the bursts. The *branching ratio* is the mean number of arrivals that one arrival sets off, and
# the *delay* is the mean time until each of them comes. The baseline is chosen so that every model
# has the same mean load.

# %%
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj


def make_queue(point):
    ratio, delay = point["ratio"], point["delay"]
    arrivals = hj.Hawkes(baseline=20 * (1 - ratio), jump=ratio / delay, decay=1 / delay)
    return hj.Queue(arrivals, hj.Erlang(3, mean=1.0))


def room(point):
    """The mean number present plus 2.33 standard deviations: a normal law's 99 % level."""
    steady = hj.steady_state(make_queue(point))
    return steady.queue_mean + 2.33 * jnp.sqrt(steady.queue_var)


point = {"ratio": 0.6, "delay": 0.5}
print(f"Room for {room(point):.2f}, where Poisson arrivals need {20 + 2.33 * 20**0.5:.2f}")

# %% [markdown]
# The derivatives come from the same function. With only two parameters, forward mode (`jax.jacfwd`)
# is faster than `jax.grad`, and `has_aux` hands back the value as well.


# %%
def slopes_and_room(point):
    def twice(point):
        value = room(point)
        return value, value

    return jax.jacfwd(twice, has_aux=True)(point)


slope, _ = slopes_and_room(point)
difference = (room(point | {"ratio": 0.61}) - room(point | {"ratio": 0.59})) / 0.02
print(f"Slope in the ratio: {slope['ratio']:.2f}, and {difference:.2f} by finite differences")

# %% [markdown]
# ## Map it over a million
#
# `batch_map` gives what `jax.vmap` would, but works through the batch in chunks. So the working
# memory stays bounded, and each chunk is shared among the devices that JAX finds. The input is a
# dict of columns, and each output gains an axis of the same length.

# %%
ratios, delays = np.meshgrid(np.linspace(0, 0.9, 1000), np.geomspace(0.01, 100, 1000))
points = {"ratio": ratios.ravel(), "delay": delays.ravel()}

slopes, rooms = hj.batch_map(slopes_and_room, points)
print(f"{rooms.size:,} models in {rooms.dtype}, of which {jnp.isnan(rooms).sum()} failed")
print(f"At the same mean load, the room runs from {rooms.min():.0f} to {rooms.max():.0f}.")

# %% [markdown]
# Count the failures, as we did here. Inside a batch an invalid model cannot raise an error, so it
# gives NaN and leaves the others alone.
#
# To compare the two remedies, we turn each derivative into the places saved by a change of 10 %, to
# first order.

# %% alt="Maps over branching ratio and delay of the room needed, and of what each remedy saves"
weaker = 0.1 * points["ratio"] * slopes["ratio"]
slower = -0.1 * points["delay"] * slopes["delay"]
panels = {
    "Room needed": (rooms, [30, 32, 35, 40, 50, 70, 100, 130]),
    "Saved by a 10 % lower ratio": (weaker, [0, 0.1, 0.3, 1, 3, 10, 30, 100]),
    "Saved by a 10 % longer delay": (slower, [0, 0.03, 0.1, 0.2, 0.5, 1, 2, 3]),
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
colours = plt.cm.YlGnBu(np.linspace(0, 1, 7))
for ax, (title, (values, levels)) in zip(axes, panels.items(), strict=True):
    bands = ax.contourf(ratios, delays, values.reshape(ratios.shape), levels, colors=colours)
    figure.colorbar(bands, format="%g")
    ax.set(title=title, xlabel="branching ratio", yscale="log")
axes[0].set_ylabel("delay, in mean stays")
plt.show()

# %% [markdown]
# The costly bursts are strong and quick, at the lower right, because all of a burst is then present
# at once. When the delay is many stays long, one arrival has left before the next that it sets off
# comes, and the room is near Poisson's.
#
# A slightly longer delay saves next to nothing where bursts are far quicker than a stay, since they
# still overlap. It saves most where a whole burst lasts about as long as a stay or two. But is it
# ever the better remedy? We leave out the weakest bursts, whose slopes are so small that float32's
# rounding would decide.

# %%
bursty = points["ratio"] > 0.1
advantage = weaker[bursty] / slower[bursty]
print(f"A lower ratio saves at least {advantage.min():.2f} times as much as a longer delay.")

# %% [markdown]
# It never is, percent for percent. Bear in mind that we held the mean load fixed, so a
# lower ratio here turns arrivals that were set off into independent ones, and removes none.
#
# ## Check the shortcut
#
# A million answers are no better than the function that gave them. Ours took the number present to
# be normal, which is cheap, and ran in float32. We turn on float64 and compare a few of the models
# in both precisions with their exact 99 % quantile.

# %%
jax.config.update("jax_enable_x64", True)

print("ratio   delay   float32   float64   exact quantile")
checks = []
for index in [750_300, 500_600, 250_800, 999]:
    point = {name: column[index] for name, column in points.items()}
    exact = hj.quantile(make_queue(point), math.inf, 0.99)
    checks.append((rooms[index], room(point), exact))
    print("{:5.2f} {:7.2f} {:9.4f} {:9.4f} {:16}".format(*point.values(), *checks[-1]))

# %% [markdown]
# The precision did no harm, but the normal law did. It is close for mild bursts, and far too low
# for strong and quick ones, whose distribution has a long right tail. So use such a map to find the
# region that matters, and [the exact distribution](../capacity.md) to size a system there.
#
# ## Where this stops holding
#
# A million models are cheap here because each is a small closed form. `tail_probability` is exact
# and maps in the same way, but costs far more for each model. `quantile` and the fits run outside
# JAX's transformations, and cannot be mapped.
#
# A derivative describes small changes only, so evaluate the model again for a large one.
# [Batches](../batches.md) covers several devices and hosts, and [Performance](../performance.md)
# has measured times.
