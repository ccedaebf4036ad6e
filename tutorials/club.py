# %% [markdown]
# # The club
#
# People join the line outside a nightclub, and each calls friends who may join it too. The club
# earns from those whom it lets in, but wants them to enter at a steady pace. How fast should the
# door admit them through the night, and what does a fire code cost?
#
# The first question is the control problem of Daw and Pender's
# [*Queues Driven by Hawkes Processes*](../paper.md). The numbers on this page are made up.
#
# ## The problem
#
# Each person in the line is admitted at a rate $u(t)$ that the club chooses, and each person inside
# leaves at the rate ν. With $m(t)$ the mean rate of arrivals, the mean numbers outside and inside,
# $x$ and $y$, follow
#
# ```math
# x' = m - u x, \qquad y' = u x - \nu y.
# ```
#
# So $ux$ is the flow through the door. The club takes a cover charge $r$ for each admission, and
# each guest spends $s$ an hour. It pays one penalty for missing a target flow $k$, and another for
# hurrying the line. Up to the closing time $T$, its profit is
#
# ```math
# \int_0^T \left( r u x + s y - c (u x - k)^2 - w u^2 \right) dt.
# ```
#
# We turn on float64, in which the solvers reach a much tighter optimum.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def make_club(baseline=7.0, jump=0.5):
    return hj.Club(
        hj.Hawkes(baseline, jump, decay=1.5, unit="h"),
        leave_rate=0.7,  # ν
        cover=100,  # r
        spend=100,  # s
        target_flow=8,  # k
        flow_penalty=100,  # c
        rate_penalty=150,  # w
        horizon=10,  # T
    )


club = make_club()

# %% [markdown]
# Seven people an hour come of their own accord. Each arrival brings `jump / decay`, or a third, of
# another, so the arrivals build up to 10.5 an hour. That is more than the target flow of 8.
#
# ## One rate for the whole night
#
# The simplest policy never changes the rate. `club_profit` scores any rate, given as values at
# equally spaced times, so we can try many constants at once.

# %%
constants = jnp.linspace(0.1, 3, 59)
profits = jax.vmap(lambda rate: hj.club_profit(club, jnp.full(2, rate)))(constants)
print(f"The best constant, {constants[profits.argmax()]:.2f}, earns {profits.max():,.0f}.")

# %% [markdown]
# ## The best rate at every moment
#
# `solve_club` has two methods. The default is the paper's forward-backward sweep, which solves the
# conditions of Pontryagin's maximum principle. The other climbs the gradient of the profit through
# the differential equations. The problem is not concave, so it is good to see them agree. Each
# takes a while to compile on its first call, and is then quick for any other club.

# %%
best = hj.solve_club(club)
climbed = hj.solve_club(club, method="gradient")
print(f"sweep     {best.profit:,.2f}  converged: {best.converged}")
print(f"gradient  {climbed.profit:,.2f}  converged: {climbed.converged}")

# %% alt="The best admission rate through the night, and the numbers outside and inside"
figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
hj.plots.club_solution(best, deviations=2, ax=ax)
plt.show()

# %% [markdown]
# Varying the rate earns almost a quarter more than the best constant. The rate starts at zero, as
# there is nobody to admit, and peaks while a short line has to supply the whole flow. It falls as
# the line grows, since the same flow then needs less haste. The bands reach two standard deviations
# to each side of the means.
#
# ## What is word of mouth worth?
#
# Should the club advertise, which raises the baseline, or reward those who bring friends, which
# raises the jump? At an optimum a small change of the rate makes no difference, to first order. So
# the best profit has the same derivatives as the profit with the best rate held fixed, which is the
# envelope theorem. One gradient gives them for every parameter, and we check two by solving again.

# %%
gradient = jax.grad(hj.club_profit)(club, best.rate).arrivals
predicted = 0.01 * np.array([7.0 * gradient.baseline, 0.5 * gradient.jump])

changed = [make_club(baseline=7.07), make_club(jump=0.505)]
solved = np.array([hj.solve_club(other).profit - best.profit for other in changed])
print(f"1 % more baseline: {predicted[0]:.1f} by the gradient, {solved[0]:.1f} by solving again")
print(f"1 % more jump:     {predicted[1]:.1f} by the gradient, {solved[1]:.1f} by solving again")

# %% [markdown]
# At this club a percent of baseline is worth about three times a percent of jump. You can also
# [differentiate `solve_club` itself](../club.md#experiments), to see how the rate would change.
#
# ## The price of a fire code
#
# The profit depends only on means, so the spread that bursts cause has cost nothing so far. A limit
# on the crowd does see it. We ask that the mean inside plus two standard deviations never passes a
# limit, which needs the gradient method.


# %%
def peak(solution):
    return jnp.max(solution.inside + 2 * jnp.sqrt(solution.inside_var))


print(f"no limit  peak {peak(best):.1f}")
costs = {}
for limit in [20.0, 18.0, 16.0]:
    safe = hj.solve_club(club, method="gradient", inside_limit=limit, deviations=2)
    costs[limit] = best.profit - safe.profit
    print(f"limit {limit:.0f}  peak {peak(safe):.1f}  costs {costs[limit]:5.0f}")

# %% alt="Under a limit of 16 the band of the number inside stays below it, and the line grows"
figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
hj.plots.club_solution(safe, deviations=2, ax=ax)
ax.axhline(limit, color="C3", linestyle=":")
plt.show()

# %% [markdown]
# Under the limit of 16, drawn dotted, the door slows so that the band just touches it, and the
# crowd waits outside. Each further place that the code takes away costs more than the last.
#
# ## Where this stops holding
#
# The rate is a plan made before the doors open, and does not react to the crowd on the night. A
# doorman who counts heads could keep a hard limit, whereas two standard deviations are still passed
# now and then. Nobody gives up and leaves the line, and it is arrivals that attract others, not the
# length of the line. The penalties are on the mean flow, not on that of a single night.
#
# [The page on the club](../club.md) describes both solvers, what `converged` promises, and the
# other arrivals that a club can have.
