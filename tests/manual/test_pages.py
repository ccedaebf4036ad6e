"""Every Python block and every `hawkes-jax` command of the README and the docs runs."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

from hawkes_jax.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    found = re.findall(
        r"hawkes-jax ((?:schedule|plan|fit|forecast|staff) [^#&\n]*)", "".join(blocks(page, "sh"))
    )
    return [shlex.split(line) for line in found]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name
)
def test_the_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "examples/simulated_visits.csv", tmp_path / "your_log.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    for command in commands(page):
        result = CliRunner().invoke(app, command)
        assert result.exit_code == 0, result.output
