"""Turn LaTeX into MathML while the site is built. Browsers typeset that with no script."""

import re
from html import unescape
from typing import Any
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element
from mkdocs.exceptions import PluginError

_MARKED = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def mathml(latex: str, display: str) -> str:
    """An equation as MathML. LaTeX that is not understood is an error."""
    # The converter knows `aligned` only by its other name, and alphabets only with braces.
    source = re.sub(r"(\\(?:begin|end))\{aligned\}", r"\1{align*}", latex)
    source = re.sub(r"(\\math[a-z]+) +(\w)", r"\1{\2}", source)
    try:
        root = convert_to_element(source, display=display)
    except Exception as error:
        raise PluginError(f"Cannot typeset {latex}: {error!r}") from error
    for node in root.iter():
        if node.text and re.fullmatch(r"\\[A-Za-z]+|&", node.text):
            raise PluginError(f"Cannot typeset {node.text} in {latex}")
        node.text = node.text and unescape(node.text)
    return tostring(root, encoding="unicode")


def on_page_content(html: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, display = match[1], "block" if match[1] == "div" else "inline"
        return f'<{tag} class="arithmatex">{mathml(unescape(match[2]).strip(), display)}</{tag}>'

    return _MARKED.sub(typeset, html)
