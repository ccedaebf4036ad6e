"""The site's formulas, links to examples and pictures."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import hawkes_jax as hj
from docs_build.draw import BLOCK
from docs_build.pictures import IMAGES, MAX_BYTES, ROOT

pytest.importorskip("material", reason="the site needs the docs extra")


def build(folder, text):
    """Build a site of one page strictly, with the manual's hooks."""
    (folder / "docs").mkdir()
    (folder / "docs/index.md").write_text(text, "utf-8")
    hooks = [str(ROOT / "docs_build" / name) for name in ("formulas.py", "example_pages.py")]
    settings = f"site_name: t\nhooks: {hooks}\nmarkdown_extensions: [pymdownx.superfences]\n"
    (folder / "mkdocs.yml").write_text(settings, "utf-8")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_formulas_become_mathml_and_other_dollars_stay(tmp_path):
    text = "$a_1 + b_1$ costs $5 or $6, not `$x$`.\n\n```math\n\\frac{1}{2}\n```\n"
    assert build(tmp_path, text).returncode == 0
    page = (tmp_path / "site/index.html").read_text("utf-8")
    assert page.count("<math") == 2
    assert "<msub><mi>a</mi><mn>1</mn></msub>" in page
    assert "<mfrac><mn>1</mn><mn>2</mn></mfrac>" in page
    assert "costs $5 or $6, not <code>$x$</code>" in page


@pytest.mark.parametrize("text", ["$\\lamda$", "```math\n\\frac{1\n```"])
def test_a_broken_formula_fails_the_build(text, tmp_path):
    done = build(tmp_path, text)
    assert done.returncode != 0
    assert "does not convert" in done.stderr


def test_a_link_to_an_example_goes_to_its_page(tmp_path):
    assert build(tmp_path, "[it](../examples/overview.py)").returncode == 0
    assert 'href="examples/overview/"' in (tmp_path / "site/index.html").read_text("utf-8")
    assert "forecast_fan" in (tmp_path / "site/examples/overview/index.html").read_text("utf-8")


def test_the_gallery_shows_every_plot():
    blocks = BLOCK.findall((ROOT / "docs/plots.md").read_text("utf-8"))
    drawn = "".join(code for code, picture in blocks if picture)
    assert set(re.findall(r"hj\.plots\.(\w+)\(", drawn)) == set(hj.plots.__all__)


def test_every_picture_is_small_and_shown_with_a_description():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    shown = {Path(link).name for link in re.findall(r"!\[[^\]]+\]\(([^)]+)\)", pages)}
    assert {picture.name for picture in IMAGES.iterdir()} == shown
    assert [name for name in shown if (IMAGES / name).stat().st_size >= MAX_BYTES] == []
