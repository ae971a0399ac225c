"""A MkDocs hook that turns ``$...$`` and ``$$...$$`` into MathML, which browsers draw unaided."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.formulas")

# How pymdownx.arithmatex marks a formula: a span within a line, or a div on a line of its own.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)

# Usual LaTeX that the converter draws well only under another name.
SYNONYMS = {"{aligned}": "{align*}", r"\lVert": r"\|", r"\rVert": r"\|"}


def on_page_content(content, page, **_):
    def render(match):
        tag, latex = match[1], html.unescape(match[2])
        for usual, known in SYNONYMS.items():
            latex = latex.replace(usual, known)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):  # the converter passes these through
            log.warning("%s: unknown command %s in %s", page.file.src_uri, unknown[0], latex)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
