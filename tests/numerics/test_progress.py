import sys

import pytest

from hawkes_jax.numerics import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(progress.with_progress(range(3), 3, "Counting")) == [0, 1, 2]
    printed = capsys.readouterr()
    assert ("Counting" in printed.err, printed.out) == (terminal, "")
