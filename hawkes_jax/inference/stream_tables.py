"""The streams of a fit as tables, which stay short however many streams there are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import short_labels, table
from hawkes_jax._utils.stream_names import Names

_MOST_COLUMNS, _MOST_ROWS = 5, 10


def stream_lines(names: Names, columns: dict[str, Callable[[int], str]]) -> list[str]:
    """A row for each of the first streams. A column has a head, and the cell at a position."""
    rows = [
        (name, *(cell(k) for cell in columns.values()))
        for k, name in enumerate(short_labels(names[:_MOST_ROWS]))
    ]
    rest = [f"  and {len(names) - _MOST_ROWS} more streams"] * (len(names) > _MOST_ROWS)
    return ["", *table([("stream", *columns), *rows]), *rest]


def link_lines(names: Names, matrix: np.ndarray, errors: Any) -> list[str]:
    """The branching matrix or, if that is too wide, the links that stand out most from zero."""
    errors = np.full(matrix.shape, np.nan) if errors is None else errors
    labels = short_labels(names)

    def cell(i: Any, j: Any) -> str:
        has_error = matrix[i, j] > 0 and errors[i, j] > 0
        return f"{matrix[i, j]:.3g}" + f" ± {errors[i, j]:.2g}" * bool(has_error)

    if len(names) <= _MOST_COLUMNS:
        rows = [(f"to {x}", *(cell(i, j) for j in range(len(names)))) for i, x in enumerate(labels)]
        return ["", *table([("branching_matrix", *(f"from {x}" for x in labels)), *rows])]
    lower = np.where(matrix > 0, matrix - 2 * np.nan_to_num(errors), -np.inf)
    count = np.count_nonzero(matrix)
    first = np.argsort(-lower, axis=None, kind="stable")[: min(count, _MOST_ROWS)]
    pairs = zip(*np.unravel_index(first, matrix.shape), strict=True)
    rows = [(labels[j], labels[i], cell(i, j)) for i, j in pairs]
    title = f"  branching_matrix: {count:,} of {matrix.size:,} links are above zero"
    if not rows:
        return ["", title]
    return ["", f"{title}. The strongest:", *table([("from", "to", "link"), *rows])]
