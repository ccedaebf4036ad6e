"""A hook of MkDocs that turns the formulas into MathML, which browsers typeset with no script.

The source is what GitHub renders: `$...$` in a line, and a fenced block of the language `math`.
A formula that does not convert is a warning, so it fails `mkdocs build --strict`.
"""

import html
import logging
import re

from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig

# The text touches both dollars, and they touch no word, so "$5 or $6" is no formula.
INLINE = r"(?<![\\\w$])\$(?![\s$])([^$]+?)(?<![\s\\])\$(?![\w$])"
# Below code spans (190), so that a dollar in code stays, and above backslash escapes (180).
PRIORITY = 185
# A font's prime is small and raised already. Chromium shrinks a superscript one out of sight.
PRIMED = re.compile(r"<msup>(<mi>[^<]+</mi>)<mo[^>]*>([′″])</mo></msup>")

log = logging.getLogger("mkdocs.hooks.formulas")
converter = LatexToMathML(fancy_error=False)


def to_mathml(latex: str, *, display: bool) -> str:
    try:
        mathml = converter.convert_with_local_state(latex, displaystyle=display)
    except LatexError as error:
        log.warning("The formula %s does not convert: %s", latex, error)
        return f"<code>{html.escape(latex)}</code>"
    return PRIMED.sub(r"<mrow>\1<mtext>\2</mtext></mrow>", mathml)


def format_block(source: str, *_: object, **__: object) -> str:
    return f'<div class="formula">{to_mathml(source, display=True)}</div>'


class InlineFormula(InlineProcessor):
    def handleMatch(self, m: re.Match[str], data: str) -> tuple[str, int, int]:
        return self.md.htmlStash.store(to_mathml(m[1], display=False)), m.start(), m.end()


class InlineFormulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.inlinePatterns.register(InlineFormula(INLINE, md), "formula", PRIORITY)


def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(InlineFormulas())
    fence = {"name": "math", "class": "formula", "format": format_block}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]
