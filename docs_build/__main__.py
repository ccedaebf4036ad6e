"""Make every picture of the manual, and the pages of the tutorials.

python -m docs_build [PART ...]

A part is `examples`, `model`, `plots` or `tutorials`. By default all are made.
"""

import contextlib
import functools
import sys

import matplotlib.pyplot as plt

from docs_build import tutorials
from docs_build.draw import draw_examples, draw_page
from docs_build.pictures import ROOT

PARTS = {
    "examples": draw_examples,
    "model": functools.partial(draw_page, ROOT / "docs" / "model.md"),
    "plots": functools.partial(draw_page, ROOT / "docs" / "plots.md"),
    "tutorials": tutorials.build,
}


def main(parts: list[str]) -> None:
    if unknown := [part for part in parts if part not in PARTS]:
        sys.exit(f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    plt.switch_backend("agg")
    for part in parts or PARTS:
        with contextlib.chdir(ROOT):
            PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
