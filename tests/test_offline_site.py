"""The check by which `make docs` refuses a site that needs the network."""

import pathlib
import runpy

remote_resources = runpy.run_path(str(pathlib.Path(__file__).parents[1] / "docs" / "offline.py"))[
    "remote_resources"
]
REMOTE = {
    "script.html": '<script defer src="https://example.invalid/math.js"></script>',
    "module.html": '<script type="module">import chart from "https://example.invalid/chart.mjs";</script>',
    "link.html": '<link rel="stylesheet" href="//example.invalid/font.css">',
    "image.html": '<img srcset="a.png 1x, http://example.invalid/b.png 2x">',
    "style.html": "<style>@import 'https://example.invalid/a.css';</style>",
    "font.css": '@font-face { src: url("https://example.invalid/a.woff2") }',
}
LOCAL = """<a href="https://example.invalid">import "https://example.invalid"</a><img src="_images/a.png">
<math xmlns="http://www.w3.org/1998/Math/MathML"></math><img src="data:image/png;base64,//8=">"""


def test_what_a_page_fetches_is_found_and_a_link_is_not(tmp_path):
    for name, text in (REMOTE | {"local.html": LOCAL}).items():
        (tmp_path / name).write_text(text)
    assert sorted(path.name for path, _ in remote_resources(tmp_path)) == sorted(REMOTE)
