"""Draw pictures by running the code that a reader sees: the blocks of a page, or an example."""

import contextlib
import io
import re
import runpy
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from docs_build.pictures import IMAGES, ROOT, save_small

# A block of Python, and the picture that comes right after it, if any does.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.M | re.S)
# The scripts of examples/ whose pictures the manual shows, under the same names.
EXAMPLES = ["overview"]
FIGURE_INCHES = (7, 3.6)


def draw_page(page: Path) -> None:
    """Run a page's blocks in order, and save the figure of each that a picture follows."""
    names: dict[str, object] = {"__name__": "page"}
    for code, picture in BLOCK.findall(page.read_text("utf-8")):
        with plt.rc_context({"figure.figsize": FIGURE_INCHES}):
            exec(compile(code, page.name, "exec"), names)
        if picture:
            _save_the_open_figure(page.parent / picture)
        plt.close("all")


def draw_examples() -> None:
    """Run the `main` of each example, and save its figure. An example may turn float64 on."""
    float64 = jax.config.read("jax_enable_x64")
    for name in EXAMPLES:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
            script["main"](Path(folder) / "picture.png")
        _save_the_open_figure(IMAGES / f"{name}.png")
        plt.close("all")
        jax.config.update("jax_enable_x64", float64)


def _save_the_open_figure(path: Path) -> None:
    numbers = plt.get_fignums()
    if len(numbers) != 1:
        raise ValueError(f"The code for {path.name} left {len(numbers)} figures open. Draw one.")
    save_small(plt.figure(numbers[0]), path)
    print(f"Wrote {path.relative_to(ROOT)}.")
