"""Fit the ETAS model of earthquakes, with its magnitude exponent, by gradient descent.

A quake of magnitude m sets off aftershocks in proportion to exp(a (m − m₀)), at times that follow
Omori's power law (Ogata, 1988). So ETAS is a `PowerLawHawkes` whose marks depend on a parameter.

python examples/etas.py [catalogue.csv TIME_COLUMN MAGNITUDE_COLUMN]

Without a catalogue, it fits a simulated one.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hawkes_jax as hj


def simulated_catalogue() -> tuple[hj.Events, np.ndarray]:
    """Quakes with a = 1.2, and their magnitudes above the least, by Gutenberg and Richter's law."""
    excess = np.random.default_rng(0).exponential(1 / np.log(10), 100_000)
    truth = hj.PowerLawHawkes(1.0, 0.6, 1.3, 0.01, marks=hj.Empirical(np.exp(1.2 * excess)))
    log = hj.sample_events(truth, jax.random.key(0), 2000.0)
    print(f"{len(log):,} simulated quakes, with baseline 1, n 0.6, p 1.3, c 0.01 and a 1.2.")
    return log, np.log(log.marks) / 1.2


def read_catalogue(path: str, time: str, magnitude: str) -> tuple[hj.Events, np.ndarray]:
    log = hj.read_events(path, time=time, mark=magnitude, unit="d")
    print(f"{len(log):,} quakes in {log.horizon:,.0f} days.")
    return log, log.marks - log.marks.min()


def main() -> None:
    log, excess = read_catalogue(*sys.argv[1:]) if sys.argv[1:] else simulated_catalogue()
    rate = len(log) / log.horizon
    kernel, rebuild = hj.unconstrain(hj.PowerLawHawkes(rate / 2, 0.5, 2.0, 0.1 / rate))

    def etas(vector: jax.Array) -> tuple[hj.PowerLawHawkes, jax.Array]:
        """The model and the marks. Their law is their own, so n is the branching ratio."""
        plain, marks = rebuild(vector[1:]), jnp.exp(vector[0] * excess)
        parameters = plain.baseline, plain.branching_ratio, plain.exponent, plain.cutoff
        return hj.PowerLawHawkes(*parameters, marks=hj.Empirical(marks)), marks

    def loss(vector: jax.Array) -> jax.Array:
        model, marks = etas(vector)
        return -hj.log_likelihood(model, log, marks=marks)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 200))

    @jax.jit
    def step(vector: jax.Array, state: optax.OptState) -> tuple:
        value, slope = jax.value_and_grad(loss)(vector)
        update, state = optimiser.update(slope, state)
        return optax.apply_updates(vector, update), state, value

    vector = jnp.append(0.0, kernel)
    state = optimiser.init(vector)
    for count in range(201):
        vector, state, value = step(vector, state)
        if count % 40 == 0:
            model = etas(vector)[0]
            print(
                f"step {count:3}  log-likelihood {-value:8.1f}  baseline {model.baseline:.3f}  "
                f"n {model.branching_ratio:.3f}  p {model.exponent:.3f}  c {model.cutoff:.4f}  "
                f"a {vector[0]:.3f}"
            )

    model, marks = etas(vector)
    now = hj.condition(model, hj.Events(log.times, start=0, end=log.horizon, marks=marks))
    print(f"The next quake is expected in {hj.time_to_next_arrival(now):.2f} days.")
    print(f"The next week should have {hj.moments(now, 7.0).count_mean:.1f}.")


if __name__ == "__main__":
    main()
