"""Draw the pictures of a page by running the code that it shows."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

from docs_build.pictures import save_small

# A block of Python, and the picture that comes right after it, if any does.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.M | re.S)


def draw_page(page: Path) -> None:
    """Run a page's blocks in order, and save the figure of each that a picture follows."""
    names: dict[str, object] = {"__name__": "page"}
    for code, picture in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        if picture:
            (number,) = plt.get_fignums()
            save_small(plt.figure(number), page.parent / picture)
        plt.close("all")
