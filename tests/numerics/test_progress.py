import sys

import pytest

from hawkes_jax._utils import reporting as progress


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_BAR_DELAY", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(progress.with_progress(range(3), 3, "Counting")) == [0, 1, 2]
    printed = capsys.readouterr()
    assert ("Counting" in printed.err, printed.out) == (terminal, "")


@pytest.mark.parametrize("bar", [progress.with_progress, progress.with_bar])
def test_a_print_under_a_bar_stays_on_standard_output(bar, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_BAR_DELAY", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    for count in bar([1, 2], 3, "Counting"):
        print(count)
    assert capsys.readouterr().out == "1\n2\n"
