"""A report's page, as a reader sees it."""

import base64
import html.parser


class Page(html.parser.HTMLParser):
    """Its tags, the addresses that it names, its text, the cells of its tables' rows, and its listings."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text, self.rows, self.listings = [], [], "", [], []
        self._open = None
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th", "pre"):
            self._open = self.listings if tag == "pre" else self.rows[-1]
            self._open.append("")

    def handle_endtag(self, tag):
        if tag in ("td", "th", "pre"):
            self._open = None

    def handle_data(self, data):
        self.text += data
        if self._open is not None:
            self._open[-1] += data

    def rows_after(self, *titles):
        """By their first cell, the rows of the first table whose header ends in these titles."""
        start = next(index for index, row in enumerate(self.rows) if tuple(row[-len(titles) :]) == titles)
        found = {}
        for first, *cells in self.rows[start + 1 :]:
            if len(cells) + 1 != len(self.rows[start]) or first in found:
                break
            found[first] = cells
        return found

    def listing(self, words):
        """The first that has these words."""
        return next(text for text in self.listings if words in text)

    @property
    def figures(self):
        """The SVG text of each."""
        return [base64.b64decode(address.partition(",")[2]).decode() for address in self.addresses]
