"""Save the manual's pictures small enough to commit."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
MAX_BYTES = 50_000
# Dots per inch and colours, from the best to the smallest.
QUALITIES = [(130, 128), (110, 64), (100, 48), (90, 32), (80, 32), (70, 24)]


def save_small(figure: Figure, path: str | Path) -> None:
    """Write a figure as a PNG file with a palette, at the best quality that is under 50 kB.

    Raises:
        ValueError: If the file would be too large at the lowest quality too.
    """
    for dpi, colours in QUALITIES:
        drawn, small = io.BytesIO(), io.BytesIO()
        figure.savefig(drawn, format="png", dpi=dpi, facecolor="white")
        image = Image.open(drawn).convert("RGB")
        image = image.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=1)
        image.save(small, format="png", optimize=True)
        if small.tell() < MAX_BYTES:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(small.getvalue())
            return
    raise ValueError(f"{path} takes {small.tell()} bytes, over {MAX_BYTES}. Draw less in it.")
