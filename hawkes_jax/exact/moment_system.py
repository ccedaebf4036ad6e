"""The general moment equation, as a linear system for one decay and one stream.

It is Proposition 2.1 and Theorem 3.7 of Daw and Pender ("Queues Driven by Hawkes Processes", 2018).
Its unknowns are the means of λᵃ C(N, b) Π C(Qᵢ, cᵢ), with C the binomial coefficient. In that basis
its matrix is Metzler, so `expm_metzler` solves it to rounding. A mark Y turns each power αᵏ of the
jump into E[Yᵏ] αᵏ.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax.models.queue import Model, Queue, phases_of, state_space_of
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matvec

# (a, b, c₁, …, cₙ)
_Unknown: TypeAlias = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Powers:
    """The powers in a raw moment. `phases` has one for each phase, or none if all would be zero."""

    intensity: int
    count: int
    queue: int
    phases: tuple[int, ...]

    @property
    def in_system(self) -> int:
        return self.queue + sum(self.phases)

    @property
    def total(self) -> int:
        return self.intensity + self.count + self.in_system


def system_size(powers: Powers, phases: int) -> int:
    """The number of unknowns, counted without listing them."""
    return sum(
        math.comb(c + max(phases, 1) - 1, c) * (powers.total - b - c + 1)
        for b, c in itertools.product(range(powers.count + 1), range(powers.in_system + 1))
    )


def _unknowns(powers: Powers, phases: int) -> list[_Unknown]:
    """The moments on which the wanted one depends."""
    return [
        (a, b, *(chosen.count(i) for i in range(phases)))
        for b, c in itertools.product(range(powers.count + 1), range(powers.in_system + 1))
        for chosen in itertools.combinations_with_replacement(range(phases), c)
        for a in range(powers.total - b - c + 1)
    ]


def _shifted(unknown: _Unknown, position: int, by: int) -> _Unknown:
    """The unknown with one of its powers changed."""
    return (*unknown[:position], unknown[position] + by, *unknown[position + 1 :])


def _expansion(powers: Powers, phases: int) -> dict[_Unknown, float]:
    """The product of powers in the binomial basis, from x·C(x, c) = c·C(x, c) + (c+1)·C(x, c+1)."""
    factors = [[1]] * powers.count + [list(range(2, 2 + phases))] * powers.queue
    factors += [[2 + i] for i, power in enumerate(powers.phases) for _ in range(power)]
    terms = {(powers.intensity, *[0] * (1 + phases)): 1.0}
    for positions in factors:
        product = defaultdict(float)
        for (unknown, weight), position in itertools.product(terms.items(), positions):
            product[unknown] += weight * unknown[position]
            product[_shifted(unknown, position, 1)] += weight * (unknown[position] + 1)
        terms = product
    return terms


def _flows(unknown: _Unknown, phases: int) -> Iterator[tuple[_Unknown, float, int, int]]:
    """What flows into an unknown: from where, a number, a power of the jump, and which rate.

    The rates are numbered as in (1, βλ*, θ, S).
    """
    a, occupied = unknown[0], [i for i in range(phases) if unknown[2 + i]]
    if a:
        yield _shifted(unknown, 0, -1), a, 0, 1
    for counted in [unknown, _shifted(unknown, 1, -1)][: 1 + (unknown[1] > 0)]:
        entries = [(counted, 0), *((_shifted(counted, 2 + i, -1), 2 + i) for i in occupied)]
        for (source, rate), kept in itertools.product(entries, range(a + 1)):
            if source != unknown or kept < a - 1:  # The next term cancels, or is on the diagonal.
                yield (kept + 1, *source[1:]), math.comb(a, kept), a - kept, rate
    for i, k in itertools.product(occupied, range(phases)):
        if k != i:
            source = _shifted(_shifted(unknown, 2 + i, -1), 2 + k, 1)
            yield source, source[2 + k], 0, 2 + phases + k * phases + i


def _drift(model: Model, unknowns: list[_Unknown]) -> MetzlerMatrix:
    """The matrix of the system."""
    form, service = state_space_of(model), phases_of(model)
    jump, decay = form.jumps[0, 0, 0], form.decays[0]
    index, table = {unknown: i for i, unknown in enumerate(unknowns)}, np.array(unknowns)
    rates = jnp.array([1, decay * form.mean_baseline[0]])
    leak = outflow = (decay - form.mean_jumps[0, 0, 0]) * table[:, 0]
    if service is not None:
        rates = jnp.concatenate([rates, service.initial, service.generator.ravel()])
        leak = leak + matvec(jnp.asarray(table[:, 2:]), service.exit_rates)
        outflow = outflow - matvec(jnp.asarray(table[:, 2:]), jnp.diagonal(service.generator))
    flows = [
        (row, index[source], *rest)
        for row, unknown in enumerate(unknowns)
        for source, *rest in _flows(unknown, table.shape[1] - 2)
    ]
    rows, columns, numbers, exponents, which = np.array(flows).T
    jumps = jnp.stack([jump**k for k in range(exponents.max() + 1)])
    if form.marks is not None:
        jumps *= form.marks.raw_moments(len(jumps) - 1)
    matrix = jnp.diag(-outflow).at[rows, columns].add(numbers * jumps[exponents] * rates[which])
    blocks = np.c_[table[:, :2], table[:, 2:].sum(axis=1)]
    return MetzlerMatrix(matrix, jnp.asarray((blocks[:, None] == blocks).all(axis=-1)), leak)


def system_moment(model: Model, powers: Powers, t: Array, *, steady: bool) -> Float[Array, ""]:
    """One raw moment, for a model that `is_markov`."""
    service = phases_of(model)
    phases = 0 if service is None else service.phases
    unknowns = _unknowns(powers, phases)
    table, expansion = np.array(unknowns), _expansion(powers, phases)

    intensity = state_space_of(model).initial_intensity[0]
    intensity = jnp.where(steady and powers.count == 0, 0, intensity)
    start = jnp.stack([intensity**a for a in range(powers.total + 1)])[table[:, 0]]
    present = jnp.zeros(phases)
    if isinstance(model, Queue) and model.initial_phases is not None and not steady:
        present = model.initial_phases
    choices = [jnp.ones(phases)]
    for c in range(powers.in_system):
        choices.append(choices[-1] * (present - c) / (c + 1))
    start *= (table[:, 1] == 0) * jnp.prod(
        jnp.stack(choices)[table[:, 2:], np.arange(phases)], axis=1
    )

    transition = expm_metzler(_drift(model, unknowns), t, depth=powers.total * (phases + 3))
    weights = np.array([expansion.get(unknown, 0) for unknown in unknowns])
    (used,) = np.nonzero(weights)
    return jnp.sum(weights[used] * matvec(transition.matrix[used], start))
