"""The names of streams, by which a log, a model and a question are matched."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.validation import is_traced, show

Names: TypeAlias = tuple[Hashable, ...]

# A model has a parameter for each pair of streams, so this is a million of them for each decay.
MOST_STREAMS = 1000


def check_stream_count(name: str, count: int) -> None:
    """Refuse more than `MOST_STREAMS`."""
    if count > MOST_STREAMS:
        raise ValueError(
            f"{name} has {count:,} streams, and the limit is {MOST_STREAMS:,}. Merge the rare "
            "ones, or use a coarser label."
        )


def _plain(label: Any) -> Any:
    """A label as a Python value. A list, which is how JSON holds a tuple, becomes one."""
    if isinstance(label, list | tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    return label.item() if getattr(label, "shape", None) == () else label


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def _as_list(name: str, labels: Any) -> list[Any]:
    is_vector = isinstance(labels, Iterable) and getattr(labels, "ndim", 1) == 1
    if not is_vector or isinstance(labels, str | bytes | Mapping | set) or is_traced(labels):
        raise ValueError(f"{name} is {show(labels)}. Pass a list of labels, such as text.")
    return list(labels)


def _distinct(name: str, labels: Sequence[Any]) -> list[Any]:
    """The different labels, in the order of their first use."""
    try:
        distinct = list(dict.fromkeys(labels))
    except TypeError:
        raise ValueError(
            f"{name} is {show(labels)}. Pass labels that can be keys of a dict, such as text."
        ) from None
    if any(map(_is_missing, distinct)):
        position = next(k for k, label in enumerate(labels) if _is_missing(label))
        raise ValueError(
            f"{name} has no label at position {position}. Give it one, such as 'unknown'."
        )
    check_stream_count(name, len(distinct))
    return distinct


def checked_names(name: str, names: Any) -> Names:
    """Different labels, as a tuple in the order given."""
    labels = [_plain(label) for label in _as_list(name, names)]
    if len(_distinct(name, labels)) < len(labels):
        raise ValueError(f"{name} is {show(names)}. Give each stream a different name.")
    return tuple(labels)


def sorted_names(names: Iterable[Any]) -> Names:
    """The names in order. Kinds that cannot be compared go numbers first, then by their text."""
    names = list(names)
    try:
        return tuple(sorted(names))
    except TypeError:
        return tuple(
            sorted(names, key=lambda x: (0, x) if isinstance(x, numbers.Real) else (1, str(x)))
        )


def encoded_labels(labels: Any, names: Any = None) -> tuple[npt.NDArray[np.int32], Names]:
    """The position of each label among the sorted names, and those names.

    `names` may add streams that have no event.
    """
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "biuU" and np.ndim(labels) == 1:
        values = np.asarray(labels)
    else:
        values = None
    if values is not None and values.dtype.kind in "biuU":
        unique, codes = np.unique(values, return_inverse=True)
        distinct = unique.tolist()
        check_stream_count("streams", len(distinct))
    else:
        values = _as_list("streams", np.asarray(labels) if _is_device_array(labels) else labels)
        first = {label: k for k, label in enumerate(_distinct("streams", values))}
        codes = np.fromiter(map(first.__getitem__, values), np.intp, len(values))
        distinct = [_plain(label) for label in first]
    known = sorted_names(set(distinct) if names is None else checked_names("stream_names", names))
    return positions_of("streams", distinct, known, "stream_names")[codes], known


def _is_device_array(labels: Any) -> bool:
    return hasattr(labels, "devices") and not is_traced(labels)


def positions_of(
    name: str, labels: Sequence[Any], names: Names, owner: str = "the model"
) -> npt.NDArray[np.int32]:
    """Where each label stands in `names`. An unknown one is an error."""
    position = {label: k for k, label in enumerate(names)}
    if unknown := [x for x in labels if not isinstance(x, Hashable) or x not in position]:
        raise ValueError(
            f"{name} has the stream {show(unknown[0])}, which {owner} does not have. Use only "
            f"the streams {show(list(names))}."
        )
    return np.array([position[label] for label in labels], np.int32)


def matched_streams(
    name: str, labels: Names, names: Names | None, count: int
) -> npt.NDArray[np.int32]:
    """The position in a model of `count` streams of each of a log's sorted stream names.

    A model without names has the streams 0, 1, 2 and so on. It also takes as many labels that are
    not numbers, in their order.
    """
    if names is not None:
        return positions_of(name, labels, names)
    if any(isinstance(label, numbers.Real) for label in labels):
        return positions_of(name, labels, tuple(range(count)))
    if len(labels) not in (0, count):
        raise ValueError(
            f"{name} has the {len(labels)} streams {show(list(labels))}, and the model has "
            f"{count} without names. Give the model stream_names."
        )
    return np.arange(len(labels), dtype=np.int32)
