"""Typeset formulas as MathML while the site is built. Browsers show that with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))


def _inline(writer, node):
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(writer, node):
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _mathml(node, display):
    mathml = convert(node.astext().replace(r"\|", r"\Vert "), display=display)
    for command in re.findall(r"\\[a-zA-Z]+", mathml):
        logging.getLogger(__name__).warning("%s cannot be typeset", command, location=node)
    return mathml.replace("<mo>&#x02016;", '<mo stretchy="false" lspace="0" rspace="0">&#x02016;')
