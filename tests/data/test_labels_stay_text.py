"""Names from a file are shown and never acted on: in the terminal, in plots, in JSON and in CSV."""

import csv
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax._utils.reporting import table
from hawkes_jax.cli.app import app

LONG = "Customer support for large accounts in the {} region, first line of the day shift"
# Each label, and how it is shown.
SHOWN = {
    "=1+[/x]:smile:$a^$": "=1+[/x]:smile:$a^$",
    "_b\x1b[2J\nc\u202ed": r"_b\x1b[2J\nc\u202ed",
    LONG.format("north"): "Customer support ... #1",
    LONG.format("south"): "Customer support ... #2",
    "大阪": "大阪",
    "東京": "東京",
}
FILE = "=[red]$a^$" + "\x1b[2J\n" * (sys.platform != "win32") + "\u202e.csv"
COLUMNS = "@time\x1b[1m", "+duration", "-kind\n[red]"


@pytest.fixture(autouse=True)
def _a_log_with_odd_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 1e6, 500)
    times = 1.7e9 + np.r_[times, times[:300] + rng.exponential(100, 300)]
    stays = ["=HYPERLINK(1)\x1b[2J", *rng.exponential(300, 799)]
    columns = times, stays, rng.choice(list(SHOWN), 800)
    pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))).to_csv(FILE, index=False)


def printed(*words, charset="utf-8", status=0):
    result = CliRunner(charset=charset).invoke(app, words, color=True, catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert is_plain(result.output)
    return result.stderr if status else result.stdout


def is_plain(text):
    return all(line.isprintable() for line in text.replace("\r\n", "\n").split("\n"))


def test_a_printed_log_and_an_error_are_plain():
    text = str(hj.read_events(FILE, time=0, stream=2))
    assert is_plain(text)
    assert len(text.splitlines()) == 3
    assert r"'=HYPERLINK(1)\x1b[2J'" in text
    error = printed("fit", FILE, "--time", "0", "--mark", "2", status=1)
    assert len(error.splitlines()) == 1
    assert r"'-kind\n[red]'" in error


def test_wide_letters_and_accents_keep_a_table_in_line():
    rows = [("東京", "1"), ("e\u0301", "22"), ("abc", "3", "4")]
    assert table(rows, numeric=True) == ["  東京   1", "  e\u0301     22", "  abc    3  4"]


@pytest.mark.slow
def test_a_fit_shows_labels_as_text_and_keeps_them_whole_in_its_files():
    command = "fit", FILE, "--time", "0", "--stream", "2", "--service", "exponential"
    command += "--components", "1"
    with mpl.rc_context({"svg.fonttype": "none"}):
        text = printed(*command, "--plot", "page.svg", "--save", "model.json")
    drawn = {x.text.lstrip("\u200b") for x in ElementTree.parse("page.svg").iter() if x.text}
    assert all(label in text for label in SHOWN.values())
    assert {*list(SHOWN.values())[:4], "大阪 #4", "東京 #5"} <= drawn
    assert any(label.startswith("=[red]$a^$") for label in drawn)
    assert r"\u6771\u4eac" in printed(*command, charset="cp1252")
    report = json.loads(printed(*command, "--json"))
    assert (report["file"], report["columns"]["stream"]) == (FILE, COLUMNS[2])
    assert [stream["name"] for stream in report["streams"]] == sorted(SHOWN)
    assert hj.load("model.json").arrivals.stream_names == tuple(sorted(SHOWN))
    fit = str(hj.fit_arrivals(hj.read_events(FILE, time=0, stream=2), components=1))
    assert is_plain(fit)
    assert all(label in fit for label in SHOWN.values())


@pytest.mark.slow
def test_the_csv_of_a_schedule_holds_only_times_and_numbers():
    printed("schedule", FILE, "--time", "0", "--horizon", "3h", "--csv", "steps.csv")
    header, *rows = csv.reader(Path("steps.csv").read_text("ascii").splitlines())
    assert all(name.isidentifier() for name in header)
    assert len(rows) == 3
    for start, end, *numbers in rows:
        assert pd.Timestamp(start) < pd.Timestamp(end)
        assert min(map(float, numbers)) >= 0
