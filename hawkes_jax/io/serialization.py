"""Saving and loading models as versioned JSON. docs/saving.md gives the format."""

import collections
import dataclasses
import datetime
import json
import os
import shutil
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import printable
from hawkes_jax._utils.time_units import zone_name
from hawkes_jax._utils.validation import checked_path, is_traced, show
from hawkes_jax.control.club import Club
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.baselines.piecewise import PiecewiseBaseline
from hawkes_jax.models.baselines.sinusoid import SinusoidalBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import Parametrised, check
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service import continuous, discrete, phase_type
from hawkes_jax.models.service.periodic import PeriodicService

FORMAT, VERSION = "hawkes_jax model", 3


def _with_null_fields(kind: str, *fields: str) -> Callable[[Any], Any]:
    """The migration in which every object of a class gains these fields, as null."""

    def migrate(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        added = dict.fromkeys(fields if node.get("class") == kind else ())
        return added | {key: migrate(value) for key, value in node.items()}

    return migrate


# MIGRATIONS[n] turns a parsed file of version n into one of version n + 1. Each version below
# VERSION has an entry, which is never changed once it is released.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _with_null_fields("Hawkes", "marks", "seasonality"),
    2: _with_null_fields("Queue", "initial_streams"),
}
_MOST_BYTES = 2**30
_LABELS = "stream_names"
# What a constructor may raise for the values of a damaged file.
_DAMAGE = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError
CLASSES = {
    kind.__name__: kind
    for kind in (
        *(Hawkes, Queue, Club, PiecewiseBaseline, PeriodicBaseline, SinusoidalBaseline),
        *(phase_type.PhaseType, phase_type.Exponential, phase_type.Erlang, phase_type.Coxian),
        *(phase_type.HyperExponential, continuous.LogNormal, continuous.Gamma, continuous.Weibull),
        *(discrete.Deterministic, discrete.Empirical),
        *(SumExpHawkes, PowerLawHawkes, Seasonality, PeriodicService, MultiServerQueue),
        MultivariateHawkes,
    )
}


def save(model: Parametrised, path: str | os.PathLike[str]) -> None:
    """Write a model, a service law, a baseline or a club as JSON, with its origin and unit.

    The file is replaced in one step, so a failed save leaves an old one whole. A law or a kernel
    of your own class cannot be saved, because loading runs no code.

    Args:
        model: What to save, such as `fit.model`.
        path: The file to write.

    Raises:
        ValueError: If the model is invalid, traced, of your own class or larger than 1 GiB, or
            `path` is a pipe or a device.
        OSError: If the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.save(hj.Hawkes(0.5, 1.0, 2.0), pathlib.Path(folder, "model.json"))
        ...     print(hj.load(pathlib.Path(folder, "model.json")).decay)
        2.0
    """
    if not isinstance(model, Parametrised) or is_traced(model):
        raise ValueError(
            f"model is a {type(model).__name__}. Pass one model, such as fit.model, outside jit."
        )
    check(model)
    document = {"format": FORMAT, "version": VERSION, "model": _encoded(model)}
    text = json.dumps(document, allow_nan=False)
    if len(text) >= _MOST_BYTES:
        raise ValueError("model would take more than 1 GiB, which load refuses. Thin its data.")
    target = checked_path(path).resolve()
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"{path} is a pipe or a device, which save would replace. Name a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """The model in a file that `save` wrote, in your precision. Its values are checked again.

    Args:
        path: A file from this release or an earlier one. `save` has an example.

    Returns:
        The model, service law, baseline or club.

    Raises:
        ValueError: If the file is damaged, is not a saved model or comes from a newer release.
        OSError: If the file cannot be opened.
    """
    source = checked_path(path)
    if source.stat().st_size > _MOST_BYTES or not source.is_file():
        raise ValueError(f"{path} is not a saved model, which is a plain file of at most 1 GiB.")
    try:
        document = json.loads(source.read_bytes(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). It is truncated, damaged or not a saved model."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved model. Pass a file that hawkes_jax.save wrote.")
    version = document.get("version")
    if type(version) is not int or not 1 <= version <= VERSION:
        raise ValueError(
            f"{path} has format version {show(version)}, and this library reads up to {VERSION}. "
            "If a newer release saved it, upgrade hawkes_jax."
        )
    try:
        for older in range(version, VERSION):
            document = MIGRATIONS[older](document)
        model = _decoded(document["model"])
        if not isinstance(model, Parametrised):
            raise ValueError("It holds no model.")
    except _DAMAGE as error:
        raise ValueError(f"{path} does not hold a valid model. {printable(str(error))}") from None
    return model


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object, if it has each key once."""
    if len(members := dict(pairs)) < len(pairs):
        [(key, _)] = collections.Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"an object has the key {show(key)} more than once")
    return members


def _arguments(kind: type[Parametrised]) -> list[str]:
    """The fields that the constructor takes. It derives the others."""
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _encoded(value: Any) -> Any:
    """A model or one of its fields as plain JSON values."""
    if isinstance(value, Parametrised):
        name = type(value).__name__
        if CLASSES.get(name) is not type(value):
            raise ValueError(f"{name} is not a class of the library. Save its parameters yourself.")
        fields = _arguments(type(value))
        return {"class": name} | {
            field: (_encoded_label if field == _LABELS else _encoded)(getattr(value, field))
            for field in fields
        }
    if isinstance(value, tuple):
        return [_encoded(member) for member in value]
    if isinstance(value, datetime.datetime):
        return {"datetime": value.isoformat(), "zone": zone_name(value)}
    if value is None or isinstance(value, str):
        return value
    numbers = np.asarray(value).tolist()
    return "inf" if numbers == np.inf else numbers


def _encoded_label(label: Any) -> Any:
    """The name of a stream, or a tuple of them. Unlike in a parameter, "inf" is text."""
    if isinstance(label, tuple):
        return [_encoded_label(member) for member in label]
    if isinstance(label, datetime.datetime):
        return _encoded(label)
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, str | int | None) or (isinstance(label, float) and np.isfinite(label)):
        return label
    raise ValueError(
        f"model has the stream {show(label)}, which a file cannot hold. Name the streams by text, "
        "finite numbers, dates or tuples of those."
    )


def _decoded_label(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decoded_label, value))
    if isinstance(value, dict) and "date" in value:
        return datetime.date.fromisoformat(value["date"])
    return _decoded_moment(value) if isinstance(value, dict) else value


def _decoded_moment(value: dict[str, Any]) -> Any:
    import pandas as pd

    text, zone = value["datetime"], value["zone"]
    try:
        datetime.datetime.fromisoformat(text)  # pandas would also take "now", "NaT" and numbers.
        moment = pd.Timestamp(text)
        moment = moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone))
    except (*_DAMAGE, OSError):
        raise ValueError(
            f"{show(text)} in the zone {show(zone)} is not an ISO 8601 time in a known zone."
        ) from None
    return moment if moment.nanosecond else moment.to_pydatetime()


def _decoded(value: Any) -> Any:
    """The inverse of `_encoded`. Each model goes through its constructor, which checks it."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_decoded(member) for member in value]
    if not isinstance(value, dict):
        return np.inf if value == "inf" else value
    if "datetime" in value:
        return _decoded_moment(value)
    fields = dict(value)
    if (name := fields.pop("class", None)) not in CLASSES:
        raise ValueError(f"{show(name)} is not a class of model.")
    if missing := set(_arguments(CLASSES[name])) - set(fields):
        raise ValueError(f"{name} lacks {', '.join(sorted(missing))}.")
    return CLASSES[name](
        **{key: (_decoded_label if key == _LABELS else _decoded)(x) for key, x in fields.items()}
    )
