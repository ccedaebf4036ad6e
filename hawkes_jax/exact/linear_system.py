"""The linear equations of the first and second moments, for any number of decays and streams.

They give Proposition 2.2 and Theorem 3.9 of Daw and Pender ("Queues Driven by Hawkes Processes",
2018). The vector

    z = (a constant, state, counts, phases)

has each part after the first by stream. The constant feeds the baselines to the state. The state is
the excitation with the baseline added to its first row, and row k scaled by β₀ / βₖ, so
λᵢ = Σₖ (βₖ / β₀) stateₖᵢ. In these units an entry is β₀ times a mean number of unborn offspring,
and the state's total is conserved at criticality.

The mean obeys E[z]' = A E[z], where A is a Metzler matrix. Let F be Cov[z] less the phases' means
on its diagonal. It obeys the differential Lyapunov equation

    F' = AF + FAᵀ + Σⱼ E[λⱼ] Bⱼ,

where Δⱼ is the jump of z at an arrival in stream j, and Bⱼ is E[ΔⱼΔⱼᵀ] without its block for the
phases. So a mark Y enters A through E[Y], and the state's block of Bⱼ through E[Y²]. No term is
negative and nothing is divided by a difference of rates, so resonance and criticality are ordinary
points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.stability import relative_decays, stability_margin, starting_state
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import StreamPhases
from hawkes_jax.models.streams import Chosen
from hawkes_jax.numerics.expm import MetzlerMatrix, TransitionMatrix, expm_metzler
from hawkes_jax.numerics.linalg import congruence, matmul, matvec
from hawkes_jax.numerics.lyapunov import solve_differential_lyapunov
from hawkes_jax.numerics.uniformization import terms_needed, uniformized_lyapunov

# One Taylor step follows a chain of this many streams. A longer one weighs less than rounding.
_LONGEST_CHAIN = 3
# With more streams than this, uniformization pays while it needs at most so many terms a source.
_FEW_STREAMS, _TERMS_A_SOURCE = 16, 40


class MeanAndCov(NamedTuple):
    """The mean and the covariance of z."""

    mean: Float[Array, " z"]
    cov: Float[Array, "z z"]


class LinearSystem:
    """The equations of z for some arrivals and, if they are given, the phases of their stays.

    Attributes:
        state, counts, phases: The parts of z. The constant comes before `state`.
        weights: What a unit of each entry of the state adds to the intensity of its stream.
        jumps: E[Δ], with a column for each stream.
        drift: A.
    """

    def __init__(self, form: StateSpace, service: StreamPhases | None = None) -> None:
        assert form.clock is None, "A seasonality makes the drift vary."
        (decays, streams), self.form, self.service = form.shape, form, service
        self.state = slice(1, 1 + decays * streams)
        self.counts = slice(self.state.stop, self.state.stop + streams)
        self.phases = slice(self.counts.stop, None)
        self.weights = jnp.repeat(relative_decays(form), streams)

        zero, zeros = jnp.zeros(1), jnp.zeros(streams)
        margin = jnp.sum(stability_margin(form), axis=0)
        jumps = [zeros[None], self._scaled(form.mean_jumps), np.eye(streams)]
        rates = [jnp.diag(jnp.concatenate([zero, -jnp.repeat(form.decays, streams), zeros]))]
        leaks = [zero, self.weights * jnp.tile(margin, decays), zeros]
        blocks = [[0], [1] * (decays * streams), 2 + np.arange(streams)]
        if service is not None:
            jumps.append(service.initial[:, None] * constant(service.by_stream.T))
            rates.append(service.drift.matrix)
            leaks.append(service.drift.leak)
            blocks.append(2 + streams + service.streams)
        self.jumps, block = jnp.concatenate(jumps), np.concatenate(blocks)
        feed = form.decays[0] * (1 if streams == 1 else form.mean_baseline)
        matrix = block_diag(*rates).at[1 : 1 + streams, 0].set(feed)
        matrix = matrix.at[:, self.state].add(jnp.tile(self.jumps, decays) * self.weights)
        same_block = jnp.asarray(block[:, None] == block)
        self.drift = MetzlerMatrix(matrix, same_block, jnp.concatenate(leaks))

    def _scaled(self, jumps: Array) -> Float[Array, "state streams"]:
        return jumps.reshape(-1, self.form.streams) / self.weights[:, None]

    @property
    def depth(self) -> int:
        """The length of the chains of flows in A that matter."""
        phases = 0 if self.service is None else int(np.bincount(self.service.streams).max())
        return min(self.form.streams, _LONGEST_CHAIN) + phases + 2

    @property
    def initial_state(self) -> Float[Array, " state"]:
        """The state at time 0."""
        return starting_state(self.form).ravel() / self.weights

    def sources(self, state: Array | float, *, baseline: bool = True) -> Float[Array, " sources"]:
        """The constant, or zero, and then this state: the entries of z that drive the rest.

        For one stream the constant is the baseline, and otherwise it is 1.
        """
        level = self.form.mean_baseline if self.form.streams == 1 else jnp.ones(1)
        return jnp.append(
            level if baseline else jnp.zeros(1), jnp.broadcast_to(state, self.weights.shape)
        )

    def of_streams(self, z: Float[Array, "... z"], chosen: Chosen) -> Float[Array, "... z"]:
        """z with zeros in place of the streams that are not chosen."""
        if chosen is None:
            return z
        streams = np.r_[0, np.tile(np.arange(self.form.streams), len(self.form.decays) + 1)]
        streams = streams if self.service is None else np.r_[streams, self.service.streams]
        return jnp.where(chosen[streams] > 0, z, 0)

    def reported(self, phases: Float[Array, "... phases"]) -> Float[Array, "... reported"]:
        """Numbers by phase as results give them: summed over the streams that share a law."""
        if self.service is None or (size := self.service.reported[-1] + 1) == phases.shape[-1]:
            return phases
        return jnp.sum(phases.reshape(*phases.shape[:-1], self.form.streams, size), axis=-2)

    def totals(self, z: Float[Array, "... z"], chosen: Chosen = None) -> Array:
        """The intensity, the count and the number in each phase, of the chosen streams together."""
        z = self.of_streams(z, chosen)
        arrivals = matvec(z[..., self.state], self.weights), jnp.sum(z[..., self.counts], axis=-1)
        phases = self.reported(z[..., self.phases])
        return jnp.concatenate([jnp.stack(arrivals, axis=-1), phases], axis=-1)

    def intensities(self, z: Float[Array, " z"]) -> Float[Array, " streams"]:
        """The intensity of each stream."""
        return jnp.sum((z[self.state] * self.weights).reshape(self.form.shape), axis=0)

    def response(
        self, transition: Float[Array, "z z"], chosen: Chosen = None
    ) -> Float[Array, "quantities state"]:
        """What a unit of each entry of the state adds to the `totals`, through exp(At)."""
        return self.totals(transition[:, self.state].T, chosen).T

    def noise(self, intensities: Float[Array, " streams"]) -> Float[Array, "z z"]:
        """Σⱼ `intensities[j]` Bⱼ."""
        noise = matmul(self.jumps * intensities, self.jumps.T)
        if self.form.marks is not None:
            jumps = self._scaled(self.form.jumps)
            spread = self.form.marks.variance * matmul(jumps * intensities, jumps.T)
            noise = noise.at[self.state, self.state].add(spread)
        return noise.at[self.phases, self.phases].set(0)

    def _noise_by_source(self) -> Float[Array, "sources z z"]:
        """What a unit of each of the `sources` adds to F'."""
        form = self.form
        noise = self.jumps.T[:, :, None] * self.jumps.T[:, None, :]
        if form.marks is not None:
            jumps = self._scaled(form.jumps).T
            spread = form.marks.variance * jumps[:, :, None] * jumps[:, None, :]
            noise = noise.at[:, self.state, self.state].add(spread)
        noise = jnp.tile(noise.at[:, self.phases, self.phases].set(0), (len(form.decays), 1, 1))
        return jnp.pad(noise * self.weights[:, None, None], [(1, 0), (0, 0), (0, 0)])

    def _moments(self, mean: Array, excess: Array) -> MeanAndCov:
        poisson = jnp.diag(mean.at[: self.phases.start].set(0))
        return MeanAndCov(mean, (excess + excess.T) / 2 + poisson)

    def _by_doubling(self, t: Array, *starts: Array) -> tuple[TransitionMatrix, Array]:
        return solve_differential_lyapunov(
            self.drift, self._noise_by_source(), jnp.stack(starts, axis=1), t, depth=self.depth
        )

    def _excess_of_many_streams(self, t: Array, start: Array) -> Float[Array, "z z"]:
        """F by uniformization in O(D³ t), unless doubling in O(D⁴ log t) is cheaper."""
        terms = terms_needed(self.drift, t, self.depth)
        # Each term adds its rounding, which limits their number in float32.
        most = min(_TERMS_A_SOURCE * len(start), 8192 if t.dtype == jnp.float64 else 512)

        def by_terms() -> Array:
            def noise(sources: Array) -> Array:
                return self.noise(self.intensities(sources))

            return uniformized_lyapunov(self.drift, noise, start, t, terms, most_terms=most)

        by_doubling = jax.checkpoint(lambda: self._by_doubling(t, start)[1][0])  # pyright: ignore[reportPrivateImportUsage]
        return lax.cond(terms <= most, by_terms, by_doubling)

    def solve(
        self, t: Float[Array, ""], *starts: Float[Array, " sources"]
    ) -> tuple[TransitionMatrix, list[MeanAndCov]]:
        """exp(At), and z's mean and covariance from each of these `sources` and an empty system."""
        if self.form.streams <= _FEW_STREAMS:
            transition, excesses = self._by_doubling(t, *starts)
        else:
            transition = expm_metzler(self.drift, t, depth=self.depth)
            excesses = [self._excess_of_many_streams(t, start) for start in starts]
        means = (matmul(transition.matrix[:, : len(x)], x[:, None])[:, 0] for x in starts)
        return transition, [self._moments(mean, excesses[i]) for i, mean in enumerate(means)]

    def settle(self, late: Float[Array, ""]) -> tuple[MeanAndCov, MeanAndCov]:
        """z at a time that is `late` enough: from the baselines alone, and from the start alone.

        Without a baseline only the initial state brings arrivals, and finitely many. Both cost
        O(n³): the first has settled intensities, so its noise is constant, and in the second each
        arrival has brought its whole cluster.
        """
        starts = self.sources(0.0), self.sources(self.initial_state, baseline=False)

        def means(matrix: Array) -> list[Array]:
            return [matvec(matrix[:, : len(start)], start) for start in starts]

        if self.form.streams == 1:
            rates = self.form.with_descendants(self.form.mean_baseline)
        else:
            rates = self.intensities(
                means(expm_metzler(self.drift, late, depth=self.depth).matrix)[0]
            )
        (matrix, _), [excess] = solve_differential_lyapunov(
            self.drift, self.noise(rates)[None], jnp.ones((1, 1)), late, depth=self.depth
        )
        steady, ended = means(matrix)
        clusters = congruence(matrix, self.noise(ended[self.counts]))
        return self._moments(steady, excess), self._moments(ended, clusters)
