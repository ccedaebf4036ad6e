"""Run the scripts of tutorials/, and write each as a page with its output and its pictures.

    python -m docs_build.tutorials [NAME ...]

A script is in jupytext's percent format. A cell of code that draws has the picture's description
in its first line, as in `# %% alt="The loss at each step"`, and ends with `plt.show()`.
"""

import contextlib
import io
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import jupytext
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from docs_build.pictures import IMAGES, ROOT, save_small

SCRIPTS = ROOT / "tutorials"
PAGES = ROOT / "docs" / "tutorials"
NAMES = sorted(script.stem for script in SCRIPTS.glob("*.py"))


class Run(NamedTuple):
    """A script's page, its figures by file name, and the variables that it ended with."""

    page: str
    figures: dict[str, Figure]
    variables: dict[str, Any]


def run(name: str) -> Run:
    """Run one script, a cell at a time.

    Raises:
        ValueError: If a cell does not show exactly one picture for its description.
    """
    script = SCRIPTS / f"{name}.py"
    parts = [f"<!-- Made from tutorials/{name}.py by `python -m docs_build`. Edit the script. -->"]
    figures, variables = {}, {"__name__": "__main__"}
    with _new_session():
        for number, cell in enumerate(jupytext.read(script, fmt="py:percent").cells, 1):
            if cell.cell_type == "markdown":
                parts.append(cell.source.strip())
                continue
            where = f"cell {number} of {script.name}"
            printed, shown = _run_cell(cell.source, where, variables)
            parts.append(f"```python\n{cell.source.strip()}\n```")
            if printed:
                parts.append(f"```text\n{printed}\n```")
            if len(shown) != ("alt" in cell.metadata):
                raise ValueError(f'{where} shows {len(shown)} pictures. Show one for alt="...".')
            for figure in shown:
                file = f"tutorial_{name}_{len(figures) + 1}.png"
                figures[file] = figure
                parts.append(f"![{cell.metadata['alt']}](../images/{file})")
    parts.append(
        "## Run it yourself\n\n"
        'From the root of a clone, get matplotlib with `pip install -e ".[plot]"` and run\n'
        f"`python tutorials/{name}.py`. Your last digits and simulated draws may differ."
    )
    return Run("\n\n".join(parts) + "\n", figures, variables)


def build(names: Sequence[str] = NAMES) -> None:
    """Write the page and the pictures of each tutorial that is named.

    Raises:
        ValueError: If a name is not that of a tutorial.
    """
    if unknown := sorted(set(names) - set(NAMES)):
        raise ValueError(f"names has {unknown}. Choose from {NAMES}.")
    for name in names:
        page, figures, _ = run(name)
        for old in IMAGES.glob(f"tutorial_{name}_[0-9]*.png"):
            old.unlink()
        for file, figure in figures.items():
            save_small(figure, IMAGES / file)
        (PAGES / f"{name}.md").write_text(page, "utf-8", newline="\n")
        print(f"Wrote docs/tutorials/{name}.md.")


@contextlib.contextmanager
def _new_session() -> Iterator[None]:
    """The folder, precision and style that a reader starts with. The caller's come back after."""
    float64 = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", False)
    plt.switch_backend("agg")
    try:
        with contextlib.chdir(ROOT), plt.style.context("default"):
            yield
    finally:
        jax.config.update("jax_enable_x64", float64)


def _run_cell(source: str, where: str, variables: dict[str, Any]) -> tuple[str, list[Figure]]:
    """What a cell prints, and the figures that it shows."""
    printed, shown = io.StringIO(), []

    def show() -> None:
        shown.extend(plt.figure(number) for number in plt.get_fignums())
        plt.close("all")

    with contextlib.redirect_stdout(printed), mock.patch.object(plt, "show", show):
        exec(compile(source, where, "exec"), variables)
    lines = (line.rstrip() for line in printed.getvalue().splitlines())
    return "\n".join(lines).strip("\n"), shown


if __name__ == "__main__":
    build(sys.argv[1:] or NAMES)
