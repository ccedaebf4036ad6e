import dataclasses
import json
import os
from pathlib import Path

import dateutil.tz
import equinox as eqx
import jax
import numpy as np
import pytest
import pytz

import hawkes_jax as hj
from hawkes_jax.io import serialization
from hawkes_jax.models.parameters import Parametrised
from tests.catalogue import IN_VERSION_1, IN_VERSION_2, MODELS, ORIGIN

SAVED = Path(__file__).parent / "saved" / "version_3"
NOW = '{"datetime": "now", "zone": null}'
IN_EUROPE = '{"datetime": "2024-03-14T09:00:00+00:00", "zone": "Europe"}'


@pytest.mark.parametrize(
    ("version", "name"), [*((1, x) for x in IN_VERSION_1), *((2, x) for x in IN_VERSION_2)]
)
def test_a_file_of_an_older_version_opens_whole(version, name):
    path = SAVED.with_name(f"version_{version}") / f"{name.replace(' ', '_')}.json"
    assert eqx.tree_equal(hj.load(path), MODELS[name])


@pytest.mark.parametrize("name", MODELS)
def test_a_version_3_file_opens_whole_and_a_round_trip_is_exact(name, tmp_path):
    assert eqx.tree_equal(hj.load(SAVED / f"{name.replace(' ', '_')}.json"), MODELS[name])
    hj.save(MODELS[name], tmp_path / "model.json")
    assert eqx.tree_equal(hj.load(tmp_path / "model.json"), MODELS[name])


def test_every_public_model_class_has_a_saved_file():
    classes = {name for name in hj.__all__ if isinstance(getattr(hj, name), type)}
    models = {name for name in classes if issubclass(getattr(hj, name), Parametrised)}
    assert models - {"Service", "KernelHawkes"} <= set(MODELS)


def test_an_origin_keeps_its_zone_and_its_instant():
    origin = hj.load(SAVED / "Queue.json").arrivals.origin
    assert (origin.tzinfo, origin.timestamp()) == (ORIGIN.tzinfo, ORIGIN.timestamp())


def test_float32_round_trips_exactly(tmp_path):
    with jax.enable_x64(False):
        model = hj.HyperExponential([0.3, 0.7], [0.1, 1 / 3])
        hj.save(model, tmp_path / "model.json")
        assert eqx.tree_equal(hj.load(tmp_path / "model.json"), model)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:60], "truncated"),
        (lambda text: "[]", "not a saved model"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "version 4.*upgrade"),
        (lambda text: text.replace('"Hawkes"', '"Path"'), "'Path' is not a class of model"),
        (lambda text: text.replace("1.5", "-1.5"), "decay must be positive"),
        (lambda text: text.replace('"jump"', '"jump": 0, "jump"'), "'jump' more than once"),
        (lambda text: text.replace("1600000000.0", "9" * 400), "valid model"),
        (lambda text: text.replace("1600000000.0", NOW), "'now' in the zone None is not an ISO"),
        (lambda text: text.replace("1600000000.0", IN_EUROPE), "'Europe' is not"),
        (lambda text: text.replace('"jump"', r'"\u001b": 0, "jump"'), r"\\x1b"),
        (lambda text: text.replace('"jump"', '"leap"'), "lacks jump"),
        (lambda text: text.replace('"marks": null, ', ""), "lacks marks"),
    ],
)
def test_a_bad_file_is_named(damage, message, tmp_path):
    (tmp_path / "bad.json").write_text(damage((SAVED / "Hawkes.json").read_text()))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        hj.load(tmp_path / "bad.json")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.json"
    hj.save(MODELS["Gamma"], path)
    with pytest.raises(ValueError, match="rate must be positive"):
        hj.save(jax.tree.map(np.negative, MODELS["Exponential"]), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*model.json"):
        hj.save(MODELS["Weibull"], path)
    assert json.loads(path.read_text())["model"]["class"] == "Gamma"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="There are no named pipes here.")
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(ValueError, match="is a pipe or a device"):
        hj.save(MODELS["Gamma"], path)
    assert path.is_fifo()


@pytest.mark.parametrize("library", ["pytz", "dateutil"])
def test_a_zone_of_another_library_is_kept(library, tmp_path):
    name = "Europe/London"
    zone = pytz.timezone(name) if library == "pytz" else dateutil.tz.gettz(name)
    origin = ORIGIN.astimezone(zone)
    hj.save(hj.Hawkes(1, 0, 1, origin=origin), tmp_path / "model.json")
    loaded = hj.load(tmp_path / "model.json").origin
    assert (loaded.tzinfo, loaded.timestamp()) == (ORIGIN.tzinfo, ORIGIN.timestamp())


def test_an_origin_in_integer_nanoseconds_is_kept(tmp_path):
    hj.save(hj.Hawkes(1, 0, 1, origin=1_700_000_000_000_000_001), tmp_path / "model.json")
    assert hj.load(tmp_path / "model.json").origin == 1_700_000_000_000_000_001


def objects_in(value):
    """Each object of a parsed file that stands for a class."""
    if isinstance(value, dict):
        yield from [value] * ("class" in value)
        for member in list(value.values()):
            yield from objects_in(member)


def changed_classes(folder):
    """The classes whose arguments are not those in a folder of saved files."""
    documents = (json.loads(path.read_text()) for path in folder.glob("*.json"))
    saved = {each.pop("class"): set(each) for file in documents for each in objects_in(file)}
    present = {
        name: {field.name for field in dataclasses.fields(kind) if field.init}
        for name, kind in serialization.CLASSES.items()
    }
    return {name for name in saved | present if saved.get(name) != present.get(name)}


def test_no_class_changes_without_a_new_version_and_a_migration():
    newest = SAVED.with_name(f"version_{serialization.VERSION}")
    assert not changed_classes(newest), "See 'Changing the format' in docs/saving.md."
    assert sorted(serialization.MIGRATIONS) == list(range(1, serialization.VERSION))


def test_the_migration_does_not_mend_a_damaged_file(tmp_path):
    text = (SAVED.with_name("version_1") / "Hawkes.json").read_text()
    (tmp_path / "bad.json").write_text(text.replace('"initial_intensity": 0.0, ', ""))
    with pytest.raises(ValueError, match="bad.json.*lacks initial_intensity"):
        hj.load(tmp_path / "bad.json")


def test_a_changed_class_is_noticed():
    new = {"MultiServerQueue", "SumExpHawkes", "PowerLawHawkes", "Seasonality", "PeriodicService"}
    newer = {"Queue", "MultivariateHawkes"}
    assert changed_classes(SAVED.with_name("version_1")) == {"Hawkes", *new, *newer}
    assert changed_classes(SAVED.with_name("version_2")) == newer


def test_names_of_streams_keep_their_kind_or_are_refused(tmp_path):
    def model(names):
        size = len(names)
        return hj.MultivariateHawkes(np.ones(size), np.eye(size), 2, stream_names=names)

    names = ("7", 7, 2.5, 2**70, ("north", 1), ORIGIN, ORIGIN.date(), "Zürich")
    hj.save(model(names), tmp_path / "model.json")
    loaded = hj.load(tmp_path / "model.json").stream_names
    assert [(type(x), str(x)) for x in loaded] == [(type(x), str(x)) for x in names]
    with pytest.raises(ValueError, match="stream b'raw', which a file cannot hold"):
        hj.save(model([b"raw"]), tmp_path / "model.json")
