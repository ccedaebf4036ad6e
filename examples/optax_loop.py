"""Fit simulated arrivals with a plain optax loop, and compare with the built-in fit."""

import jax
import optax

import hawkes_jax as hj


def main() -> None:
    log = hj.sample_events(hj.Hawkes(1.3, 0.6, 1.1), jax.random.key(0), 2000.0)
    vector, rebuild = hj.unconstrain(hj.Hawkes(1.0, 1.0, 5.0))
    optimiser = optax.adam(0.05)

    @jax.jit
    def step(vector: jax.Array, state: optax.OptState) -> tuple:
        loss, slope = jax.value_and_grad(lambda x: -hj.log_likelihood(rebuild(x), log))(vector)
        update, state = optimiser.update(slope, state)
        return optax.apply_updates(vector, update), state, loss

    state = optimiser.init(vector)
    for count in range(501):
        vector, state, loss = step(vector, state)
        if count % 100 == 0:
            model = rebuild(vector)
            print(
                f"step {count:3}  loss {loss:8.2f}  jump {model.jump:.3f}  decay {model.decay:.3f}"
            )
    print(hj.fit_arrivals(log))


if __name__ == "__main__":
    main()
