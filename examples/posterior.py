"""Sample the posterior of a Hawkes process with NumPyro's NUTS, from a simulated log.

pip install numpyro
python examples/posterior.py [draws]
"""

import sys

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def model(events: hj.Events) -> None:
    baseline = numpyro.sample("baseline", distributions.LogNormal(0, 1))
    ratio = numpyro.sample("branching_ratio", distributions.Uniform(0, 1))
    decay = numpyro.sample("decay", distributions.LogNormal(0, 1))
    numpyro.factor("events", hj.log_likelihood(hj.Hawkes(baseline, ratio * decay, decay), events))


def main(draws: int) -> None:
    truth = hj.Hawkes(baseline=1.0, jump=1.2, decay=2.0)
    events = hj.sample_events(truth, jax.random.key(0), 1000.0)
    sampler = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(1), events)

    fit = hj.fit_arrivals(events)
    print(f"{'':16} truth   posterior      maximum likelihood")
    for name, values in sampler.get_samples().items():
        best, error = getattr(fit.model, name), getattr(fit.standard_errors, name)
        print(
            f"{name:16} {getattr(truth, name):.3f}   {np.mean(values):.3f} ± {np.std(values):.3f}"
            f"  {best:.3f} ± {error:.3f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
