"""A saved model comes back exactly. A damaged one is refused, or is what its file says."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.properties.damage import edited, edits, outcome
from tests.properties.richer_models import KINDS, multivariates
from tests.properties.strategies import for_all, generators, rates

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("version_*/*.json"))
LAW = {"class": "Exponential", "rate": 2.0}
values = st.recursive(
    st.sampled_from([None, True, "inf", "", "h", "NaT", "Europe", "\x1b[2J", 10**400, 10**12])
    | st.sampled_from([-1, 0, 1, 2.5, 1e308, 5e-324, LAW, {"class": "Hawkes"}])
    | st.floats()
    | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["class", "datetime", "zone", "date"]), inner)
    ),
    max_leaves=4,
)
names = st.recursive(
    st.sampled_from(["inf", "", "\ud800", "=1+1"])
    | st.text(max_size=5)
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.dates()
    | st.datetimes().map(lambda moment: moment.replace(fold=0)),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "model.json"


def places(node):
    """Each object or list within a parsed file, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def says_the_same(read, written):
    if isinstance(read, dict) and "datetime" in read:
        return pd.Timestamp(read["datetime"]) == pd.Timestamp(written["datetime"])
    if isinstance(read, list) and len(read) == 1 and isinstance(written, dict):
        return says_the_same(read[0], written)  # The one law of one stream.
    if isinstance(read, dict):
        # Older versions lack arguments, which then mean none.
        return read.keys() <= written.keys() and all(
            says_the_same(read.get(key), written[key]) for key in written
        )
    if isinstance(read, list) and isinstance(written, list):
        return len(read) == len(written) and all(map(says_the_same, read, written))
    if isinstance(read, str | list | None) or isinstance(written, dict | str | None):
        # An infinite waiting room is written as none.
        return read == written or (read in (np.inf, "inf") and written in ("inf", None))
    return read == written or np.allclose(float(read), np.array(written, float), 1e-15, 1e-300)


def assert_refused_or_faithful(path, data):
    if (model := outcome(hj.load, path, data)) is not None:
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model))
        hj.save(model, path)
        assert says_the_same(json.loads(data)["model"], json.loads(path.read_bytes())["model"])


@for_all(st.sampled_from(SAVED), edits)
def test_a_model_with_damaged_bytes_is_refused_or_is_what_the_file_says(path, source, changes):
    assert_refused_or_faithful(path, edited(source.read_bytes(), changes))


@pytest.mark.slow
@pytest.mark.parametrize("source", SAVED, ids=lambda x: f"{x.parent.name}/{x.stem}")
@for_all(generators, values)
def test_a_model_with_an_odd_value_is_refused_or_is_what_the_file_says(path, source, rng, value):
    document = json.loads(source.read_bytes())
    every = list(places(document["model"]))
    part, key = every[rng.integers(len(every))]
    part[key] = value
    assert_refused_or_faithful(path, json.dumps(document).encode())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@for_all(st.data(), rates, st.sampled_from([None, 1, [3, 0, 10**6]]))
def test_a_new_model_comes_back_exactly(path, kind, data, rate, servers):
    arrivals, law = data.draw(KINDS[kind]()), hj.Exponential(rate=rate)
    if servers is None:
        model = hj.Queue(arrivals, hj.PeriodicService([law, hj.Weibull(shape=2, scale=rate)], rate))
    else:
        step = rate if np.ndim(servers) else None
        model = hj.MultiServerQueue(arrivals, law, servers, patience=law, step=step)
    hj.save(model, path)
    assert eqx.tree_equal(hj.load(path), model)


@pytest.mark.slow
@for_all(multivariates(), st.lists(names, min_size=3, max_size=3, unique=True))
def test_the_names_of_streams_come_back_exactly(path, model, labels):
    hj.save(hj.MultivariateHawkes(np.ones(3), model.jumps, model.decays, stream_names=labels), path)
    assert repr(hj.load(path).stream_names) == repr(tuple(labels))
    assert path.read_text("ascii").rstrip().isprintable()
