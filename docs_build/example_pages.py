"""A hook of MkDocs that gives each script of examples/ a page, and lists them in examples.md.

A page of docs/ links to a script by its path, as GitHub needs. Here that link goes to its page.
"""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

EXAMPLES = Path(__file__).parents[1] / "examples"
INTRODUCTION = """# Example scripts

These are the scripts in the folder `examples` of a clone. Run one from the clone's root, as in
`python examples/daily_cycle.py`. Those that draw need the `plot` extra.

| Script | What it does |
|---|---|
"""


def summary(source: str) -> str:
    """The first paragraph of a script's docstring, on one line."""
    return " ".join((ast.get_docstring(ast.parse(source)) or "").split("\n\n")[0].split())


def on_files(files: Files, config: MkDocsConfig) -> None:
    index = INTRODUCTION
    for script in sorted(EXAMPLES.rglob("*.py")):
        name = script.relative_to(EXAMPLES).as_posix()
        source = script.read_text("utf-8")
        address = f"examples/{name.removesuffix('.py')}.md"
        page = f"# examples/{name}\n\n````python\n{source}````\n"
        files.append(File.generated(config, address, content=page))
        index += f"| [{name}]({address}) | {summary(source)} |\n"
    files.append(File.generated(config, "examples.md", content=index))


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"\]\(((?:\.\./)*)\.\./(examples/[\w/]+)\.py\)", r"](\1\2.md)", markdown)
    return re.sub(r"\]\(((?:\.\./)*)\.\./examples/?\)", r"](\1examples.md)", markdown)
