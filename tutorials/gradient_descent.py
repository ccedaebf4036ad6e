# %% [markdown]
# # Fitting by gradient descent
#
# After an earthquake, a large trade or a popular post, further events follow within seconds, and
# some still follow days later. How long does such a process remember, and how sure can we be?
#
# `fit_arrivals` fits the usual models in one call. But the likelihood is an ordinary JAX function,
# so you can also write the fit yourself, and then add a penalty, a prior or a neural network. We
# will fit a power law with optax, check it against the built-in fit, and sample its posterior with
# NumPyro. optax comes with the library, and NumPyro needs `pip install numpyro`.
#
# ## A log with a long memory
#
# The intensity, or present rate of events, is a baseline μ plus a term for each earlier event:
#
# ```math
# \lambda(t) = \mu + \sum_{t_i < t} \phi(t - t_i),
# \qquad
# \phi(s) = n \, \frac{p - 1}{c} \left(1 + \frac{s}{c}\right)^{-p}.
# ```
#
# The function φ is the *kernel*. Its integral $n$ is the branching ratio, the mean number of events
# that one event sets off. It is nearly flat up to the cutoff $c$, and then falls with the exponent
# $p$. We simulate one log to fit, and a second one to keep for scoring. We also turn on float64, so
# that we can compare optima to several decimals.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import optax
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy.stats import norm

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)

truth = hj.PowerLawHawkes(baseline=0.5, branching_ratio=0.6, exponent=1.6, cutoff=0.05)
log = hj.sample_events(truth, jax.random.key(0), horizon=1500.0)
unseen = hj.sample_events(truth, jax.random.key(1), horizon=15000.0)
print(log)

# %% [markdown]
# ## A gradient has the shape of the model
#
# The log-likelihood of events in a window of length $T$ is
#
# ```math
# \ell = \sum_i \log \lambda(t_i) - \int_0^T \lambda(t) \, dt.
# ```
#
# A model is a pytree, JAX's term for a nested container of arrays. So `jax.grad` returns an object
# with the same fields, each holding the derivative in that parameter. Here it is at a poor guess.

# %%
guess = hj.PowerLawHawkes(baseline=1.0, branching_ratio=0.3, exponent=3.0, cutoff=1.0)
gradient = jax.grad(hj.log_likelihood)(guess, log)

names = ["baseline", "branching_ratio", "exponent", "cutoff"]
for name in names:
    print(f"{name:16} {getattr(gradient, name):8.1f}")

# %% [markdown]
# The signs say that the likelihood rises with a lower baseline and a shorter cutoff.
#
# ## Descend with optax
#
# A step along that gradient could make the cutoff negative. `unconstrain` avoids this. It gives a
# vector that is free to take any value, and a function that rebuilds a valid model from it. The
# rest is the usual optax loop.

# %%
vector, rebuild = hj.unconstrain(guess)
optimiser = optax.adam(0.1)


def loss(vector):
    return -hj.log_likelihood(rebuild(vector), log)


@jax.jit
def step(vector, state):
    value, slope = jax.value_and_grad(loss)(vector)
    update, state = optimiser.update(slope, state)
    return optax.apply_updates(vector, update), state, value


state, losses = optimiser.init(vector), []
for _ in range(400):
    vector, state, value = step(vector, state)
    losses.append(value)
descended = rebuild(vector)

# %% [markdown]
# A loss that has stopped falling does not show that we are at the best model. The built-in fit
# needs no guess and searches over all time scales, so it makes a good check.

# %%
fit = hj.fit_arrivals(log, family=hj.PowerLawHawkes)

print(f"{'':16} {'truth':>8} {'optax':>8} {'built in':>8}")
for name in names:
    values = (f"{getattr(model, name):8.3f}" for model in [truth, descended, fit.model])
    print(f"{name:16}", *values, f"± {getattr(fit.standard_errors, name):.3f}")

# %% [markdown]
# The two fits agree. Both differ from the truth by sampling error, whose size the standard errors
# give. [`calibrate`](../calibration.md) runs such a loop for you on any loss, and tests whether it
# ended at a minimum.
#
# ## Was the power law worth it?
#
# The simplest kernel is one exponential. We fit that too, and score both on the second log. The
# score is the log-likelihood for each event, so more is better.

# %%
models = {"truth": truth, "power law": descended, "exponential": hj.fit_arrivals(log).model}
scores = {name: hj.log_likelihood(model, unseen) / len(unseen) for name, model in models.items()}
for name, model in models.items():
    print(f"{name:12} score {scores[name]:.4f}  branching ratio {model.branching_ratio:.2f}")

# %% alt="The loss at each step, and the fitted power law and exponential beside the true kernel"
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(np.array(losses) + fit.log_likelihood)
left.set(xlabel="step of Adam", ylabel="loss above the built-in fit's")
hj.plots.kernel(models, span=(0.003, 30), ax=right)
plt.show()

# %% [markdown]
# The left picture shows why a flat loss can mislead: Adam crossed a long plateau on its way. On the
# right, the exponential follows the start of the kernel and misses its tail. It credits the late
# offspring to the baseline, so its branching ratio is too low, and it predicts the unseen log less
# well.
#
# ## Sample the posterior with NumPyro
#
# Standard errors take the likelihood to be a normal curve. To see its real shape, we give each
# parameter a prior and add the log-likelihood as a `factor`. The No-U-Turn sampler then uses the
# same gradient that optax did. The parameters are correlated, so we let it learn a dense mass
# matrix.


# %%
def bayesian_model():
    model = hj.PowerLawHawkes(
        baseline=numpyro.sample("baseline", distributions.LogNormal(0, 1)),
        branching_ratio=numpyro.sample("branching_ratio", distributions.Uniform(0, 1)),
        exponent=numpyro.sample("exponent", distributions.Uniform(1.05, 4)),
        cutoff=numpyro.sample("cutoff", distributions.LogNormal(-2, 2)),
    )
    numpyro.factor("events", hj.log_likelihood(model, log))


nuts = NUTS(bayesian_model, dense_mass=True)
sampler = MCMC(nuts, num_warmup=300, num_samples=700, progress_bar=False)
sampler.run(jax.random.key(2))
sampler.print_summary()

# %% [markdown]
# `n_eff` is the number of independent draws that the chain is worth. An `r_hat` near 1 says that
# its two halves agree, and a divergence would mark a region that the sampler could not follow.

# %% alt="The posterior of each parameter, with the fit's normal curve and the true value"
draws = sampler.get_samples()
figure, axes = plt.subplots(1, 4, figsize=(9, 2.8), layout="constrained")
for ax, name in zip(axes, names, strict=True):
    best, error = getattr(fit.model, name), getattr(fit.standard_errors, name)
    grid = np.linspace(best - 4 * error, best + 4 * error, 100)
    ax.hist(draws[name], bins=20, density=True, alpha=0.5, label="posterior")
    ax.plot(grid, norm.pdf(grid, best, error), "C1", label="fit and its standard error")
    ax.axvline(getattr(truth, name), color="k", linestyle="--", label="truth")
    ax.set(xlabel=name, yticks=[])
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %% [markdown]
# The normal curve is a fair summary for the baseline and the branching ratio. The exponent and the
# cutoff have a tail to the right that it misses: a larger exponent with a longer cutoff gives much
# the same kernel over the delays that are common.
#
# The draws carry that dependence into any function of the parameters. For example, the share of an
# event's direct offspring that come more than one unit of time later is $(1 + 1/c)^{1-p}$.

# %%
late = (1 + 1 / draws["cutoff"]) ** (1 - draws["exponent"])
low, high = np.quantile(late, [0.05, 0.95])
print(f"From {low:.0%} to {high:.0%}, with probability 0.9")
print(f"The truth is {(1 + 1 / truth.cutoff) ** (1 - truth.exponent):.0%}.")

# %% [markdown]
# ## Where this stops holding
#
# The likelihood is not concave in the kernel's time scale, so a descent from another guess can stop
# at a lower peak. One short chain is enough to show the method, but run several longer ones before
# you rely on a posterior.
#
# A log says nothing about delays longer than itself. As the exponent nears 1, most of the kernel
# lies that late, and the branching ratio [loses its meaning](../arrivals.md#kernels). On real data
# a [daily cycle](../fitting.md#cycles) or a drifting baseline also looks like a long memory, and
# neither standard errors nor a posterior will tell you that the model is wrong.
# [Check the residuals](../fitting.md#checking-a-fit) too.
