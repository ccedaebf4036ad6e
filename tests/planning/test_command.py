"""The parts of the command that need no fit."""

import ast
import os
import re
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
import typer

import hawkes_jax as hj
from hawkes_jax.cli.app import app
from hawkes_jax.cli.cache import remove_truncated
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
                yield with_flags(text)


def flags_in(texts):
    return {flag for text in texts for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)}


def flags_of(command):
    options = typer.main.get_command(app).commands[command].params
    return {flag for option in options for flag in option.opts}


def test_messages_name_only_flags_that_exist():
    assert flags_in(sentences("**/*.py")) <= flags_of("plan") | flags_of("forecast")
    assert flags_in(sentences("inference/*.py", "planning/*.py")) <= flags_of("plan")
    shared = flags_in(sentences("data/**/*.py"))
    assert {"--time-format", "--start"} <= shared <= flags_of("plan") & flags_of("forecast")


def test_no_argument_of_the_reader_keeps_its_python_spelling():
    for text in sentences("data/files/*.py", "data/coverage.py", "planning/exposure.py"):
        assert not re.search(r"(?<![<(])\b[a-z]+_[a-z]+\b|\b[a-z]+=[\w'\"(]", text), text


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("The log's end: pass start and end.", "The log's end: pass --start and --end."),
        ("It's 'end_time'. Pass end_time.", "It's 'end_time'. Pass --end-time."),
        ("Pass duration or end_time.", "Pass --duration or --end-time."),
        ("logs/time_unit and time_unit.csv", "logs/time_unit and time_unit.csv"),
    ],
)
def test_arguments_are_spelled_as_flags(message, shown):
    assert with_flags(message) == shown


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
