"""The parts of the command that need no fit."""

import ast
import copy
import json
import math
import os
import pickle
import re
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax._utils.reporting import Note, NoteKind, marked
from hawkes_jax.cli.app import app
from hawkes_jax.cli.cache import remove_truncated
from hawkes_jax.cli.options import growth_of
from hawkes_jax.cli.terminal import with_flags

PACKAGE = Path(hj.__file__).parent


def sentences(*patterns):
    """The texts in these source files, without docstrings, as the command would print them."""
    for path in (path for pattern in patterns for path in PACKAGE.glob(pattern)):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            text = node.value if isinstance(node, ast.Constant) and node not in docstrings else None
            if isinstance(text, str) and re.search(r"\w \w", text):
                yield with_flags(marked(text))


def flags_in(texts):
    return {flag for text in texts for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)}


def flags_of(command):
    options = typer.main.get_command(app).commands[command].params
    return {flag for option in options for flag in option.opts}


def test_messages_name_only_flags_that_exist():
    commands = typer.main.get_command(app).commands
    assert flags_in(sentences("cli/*.py")) <= set().union(*map(flags_of, commands))
    # The command writes the name of the file for `events`.
    assert flags_in(sentences("planning/scheduling/*.py")) <= flags_of("schedule") | {"--events"}
    assert flags_in(sentences("inference/**/*.py")) <= flags_of("fit")
    assert flags_in(sentences("planning/*.py")) <= flags_of("plan")
    shared = flags_in(sentences("data/*.py", "io/reader/*.py"))
    assert {"--time-format", "--start"} <= shared <= flags_of("forecast")
    assert shared - {"--mark", "--stream"} <= flags_of("plan")  # A plan reads neither.


@pytest.mark.slow
def test_a_forecast_reads_the_marks_of_a_marked_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)
    hj.save(hj.Hawkes(1.0, 0.5, 1.0, marks=hj.Deterministic(0.0), unit="h"), "model.json")
    (tmp_path / "log.csv").write_text("time,size\n0,0\n3600,6\n")
    command = ["forecast", "model.json", "log.csv", "--hours", "1", "--step", "1h", "--json"]
    assert "Pass --mark" in CliRunner().invoke(app, command).output
    report = json.loads(CliRunner().invoke(app, [*command, "--mark", "size"]).stdout)
    # Later arrivals have a mark of 0, so only the last one's jump of 3 excites.
    assert report["forecast"][-1]["mean"] == pytest.approx(1 + 3 * (1 - math.exp(-1)))


def test_no_argument_of_the_reader_keeps_its_python_spelling():
    for text in sentences("io/reader/*.py", "data/coverage.py", "planning/exposure.py"):
        assert not re.search(r"(?<![<(])\b[a-z]+_[a-z]+\b|\b[a-z]+=[\w'\"(]", text), text
        assert not re.search(r"[Pp]ass (time|timezone|duration|start|end|decimal)\b", text), text


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda note: pickle.loads(pickle.dumps(note))])
def test_only_marked_arguments_are_spelled_as_flags(copied):
    text = "`end` of end_time: " + marked("pass `start` or `end_time`") + marked("`end`") + " end."
    note = copied(Note(text, NoteKind.FIT_ADVICE))
    assert (note, note.kind) == (
        "`end` of end_time: pass start or end_timeend end.",
        NoteKind.FIT_ADVICE,
    )
    assert with_flags(note) == "`end` of end_time: pass --start or --end-time--end end."
    assert with_flags("Pass end_time.") == "Pass end_time."


@pytest.mark.parametrize(
    ("text", "options", "shown"),
    [
        ("time\nsoon\nlater", {"time": "time"}, "Pass a --time-format that fits"),
        ("time\n5\n6", {"time": "`a`"}, "--time is '`a`'"),
        ("time\n5\n6", {"start": "noon"}, "--start is 'noon'"),
        ("time\n2024-03-14 09:00", {"end": "noon"}, "--end is 'noon'"),
        ("time\n5\n6", {"decimal": ";"}, "--decimal is ';'"),
        ("time\n5\n6", {"timezone": "Mars"}, "--timezone is 'Mars'"),
        ("time\n5\n6", {"time_unit": "moons"}, "--time-unit is 'moons'"),
        ("time\n1700000000000", {}, "Pass --time-unit: 'ms' or 'us' or 'ns', and --duration-unit"),
    ],
)
def test_an_error_of_the_reader_has_both_spellings(text, options, shown, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=" is |Pass") as caught:
        hj.read_events(tmp_path / "log.csv", **options)
    assert shown in with_flags(caught.value.args[0])
    assert re.sub(r"--[a-z-]+", lambda x: x[0][2:].replace("-", "_"), shown) in str(caught.value)


def test_growth_is_a_factor_or_a_signed_percentage():
    texts = None, "1.2", "+20%", "+20 %", "-25%", "0.5", "20x", "0.2X", "+0%"
    assert [growth_of(text) for text in texts] == [1, 1.2, 1.2, 1.2, 0.75, 0.5, 20, 0.2, 1]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("20%", "+20% for that much more, or 0.2x"),
        ("20", "+20% for that much more, or 20x"),
        ("0.2", "+20% for that much more, or 0.2x"),
        *((text, "a positive factor") for text in ("+1.2", "-2", "0", "-100%", "nan", "1,2", "")),
    ],
)
def test_growth_that_is_ambiguous_or_impossible_is_refused(text, remedy):
    with pytest.raises(ValueError, match=f"^--growth is .*{re.escape(remedy)}"):
        growth_of(text)


def test_only_truncated_entries_leave_the_cache(tmp_path):
    whole = zlib.compress(bytes(range(256)))
    for _ in range(2):
        for name, data in {
            "a-cache": whole,
            "b-cache": whole[:-9],
            "c-cache": b"",
            "d": b"",
        }.items():
            (tmp_path / name).write_bytes(data)
        remove_truncated(tmp_path)
        assert {path.name for path in tmp_path.glob("[a-d]*")} == {"a-cache", "d"}


@pytest.mark.slow
def test_jax_writes_a_truncated_entry_again(tmp_path):
    code = "from hawkes_jax.cli import cache; cache.use_cache(); cache.jax.numpy.sin(1.0)"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    (entry,) = tmp_path.glob("jit_sin-*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert entry.stat().st_size > 100
