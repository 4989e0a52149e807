"""A Sphinx extension for a site that needs no network.

Formulas become MathML, which browsers draw by themselves. The build warns of anything that a page would fetch.
"""

import html.parser
import pathlib
import re

_REMOTE = r"(?:https?:)?//[^\s'\")]+"
_IN_STYLES = re.compile(rf"(?:url\(|@import)\s*['\"]?({_REMOTE})")
_IN_SCRIPTS = re.compile(rf"(?:\bimport\s*\(?|\bfrom|\bfetch\(|\.src\s*=)\s*['\"`]({_REMOTE})")
# Roots and brackets stretch only in a font for mathematics. These come with Windows, macOS and most Linux systems.
_FORMULA_STYLE = (
    "font-family: 'Cambria Math', 'STIX Two Math', 'Latin Modern Math', 'Noto Sans Math', 'DejaVu Math TeX Gyre', math;"
    "padding: 0.5em 0"
)
# The converter lacks \arg, leaves no space after \ln, and has a sign for \setminus that those fonts lack.
_RESPELLINGS = {r"\\arg\\(min|max)": r"\\operatorname*{arg\1}", r"\\ln ": r"\\ln\\, ", r"\\setminus": "∖"}
_FETCHED_ATTRIBUTES = ("src", "srcset", "href", "xlink:href", "data", "poster")


class _Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.addresses = []
        self._open_tag = None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self._open_tag = tag
        for name, value in attributes:
            if name == "style":
                self.addresses += _IN_STYLES.findall(value or "")
            # A link that the reader may follow is not fetched.
            elif name in _FETCHED_ATTRIBUTES and tag != "a":
                self.addresses += re.findall(rf"(?:^|, +)({_REMOTE})", value or "")

    def handle_endtag(self, tag):
        self._open_tag = None

    def handle_data(self, data):
        if pattern := {"style": _IN_STYLES, "script": _IN_SCRIPTS}.get(self._open_tag):
            self.addresses += pattern.findall(data)


def remote_resources(folder):
    """Each file under the folder that would fetch something from the network, with that address."""
    finders = {".css": _IN_STYLES.findall, ".js": _IN_SCRIPTS.findall}
    finders |= dict.fromkeys((".html", ".svg"), lambda text: _Page(text).addresses)
    for path in sorted(pathlib.Path(folder).rglob("*")):
        if path.suffix in finders and path.is_file():
            yield from ((path, address) for address in finders[path.suffix](path.read_text("utf-8")))


def _warn(message, location):
    from sphinx.util import logging

    logging.getLogger(__name__).warning(message, location=location)


def _check_site(app, error):
    if error is None and app.builder.format == "html":
        for path, address in remote_resources(app.outdir):
            _warn(f"This needs the network, for {address}", f"{path}:")


def _write_formula(translator, node):
    from docutils import nodes
    from latex2mathml.converter import convert

    is_block = isinstance(node, nodes.math_block)
    latex = node.astext()
    for pattern, replacement in _RESPELLINGS.items():
        latex = re.sub(pattern, replacement, latex)
    formula = convert(latex, display="block" if is_block else "inline")
    if "\\" in formula:  # The converter passes on a command that it does not know.
        _warn("This formula has a command that cannot be written as MathML.", node)
    formula = formula.replace("<math ", f'<math style="{_FORMULA_STYLE}" ', 1)
    block = f'<div class="math" style="overflow-y: hidden">{formula}</div>'
    translator.body.append(block if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("build-finished", _check_site)
    return {"parallel_read_safe": True}
