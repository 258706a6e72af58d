"""The manual as a site: `sphinx-build -W docs build/site`."""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import nfhil

project, release, author = "nfhil", nfhil.__version__, "The nfhil contributors"
copyright = f"2026 {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"nfhil {release}"

myst_heading_anchors = 3  # as GitHub makes them, so that one link works in both places
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings say what each argument takes
napoleon_use_ivar = True
default_role = "code"
smartquotes = False  # quoted values get pasted into code


_FROM_THE_TOP = {"index": "README.md", "contributing": "CONTRIBUTING.md"}


def _bring_in_from_the_top(app: Sphinx, page: str, source: list[str]) -> None:
    """Two pages lie one folder above the others, so the links from them and to them change."""
    if page in _FROM_THE_TOP:
        text = (Path(app.srcdir).parent / _FROM_THE_TOP[page]).read_text("utf-8")
        source[0] = re.sub(r"\]\((?!#|\w+:)", "](../", text).replace("](../docs/", "](") + source[0]
    for name, file in _FROM_THE_TOP.items():
        source[0] = source[0].replace(f"](../{file}", f"]({name}.md")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _bring_in_from_the_top)
    app.add_lexer("csv", TextLexer)
