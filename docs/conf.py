"""Sphinx's settings for `make docs`. The pages stay plain Markdown that reads well in the repository."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import spillover
from spillover.models.core.model import Model, Samplable

project = "spillover"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*", "data/bundled/*.md", "build/reference/*"]
html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # or a description that several arguments share is repeated under each
napoleon_custom_sections = [("Attributes", "params_style")]

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "build/reference"
# Of these two, the other methods are internal.
MEMBERS = {"Panel": "to_frame, append, describe, screen, notes", "Network": "at, to_frame, weights"}
# These have public methods from base classes.
INHERITING = ("Counterfactual", "Fit")
# Results that have no name in the package.
UNNAMED = [
    "analysis.shocks.impulses.Impulse",
    "analysis.shocks.connectedness.Connectedness",
    "analysis.shocks.aggregation.Aggregation",
]


def directive(name: str) -> str:
    public = getattr(spillover, name)
    if not isinstance(public, type):
        return f".. autofunction:: spillover.{name}"
    if issubclass(public, Samplable):
        return f".. autoclass:: spillover.{name}\n   :members: build\n   :inherited-members:"
    if issubclass(public, Model) or name == "Prior":
        return f".. autoclass:: spillover.{name}"
    inherited = "\n   :inherited-members:" if name in INHERITING else ""
    return f".. autoclass:: spillover.{name}\n   :members: {MEMBERS.get(name, '')}{inherited}"


def write_reference(app):
    """One page for each public name, from its docstring."""
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir(parents=True)
    pages = {name: directive(name) for name in spillover.__all__}
    pages |= {path.rpartition(".")[2]: f".. autoclass:: spillover.{path}\n   :members:" for path in UNNAMED}
    for name, text in pages.items():
        # A class and a function can differ only in case, which some file systems ignore.
        kind = "class" if name[0].isupper() else "function"
        (REFERENCE / f"{kind}-{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{text}\n")


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n:glob:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def add_contents(app, page, source):
    """The groups of links under the README's heading "Manual" are the site's navigation."""
    if page == "README":
        manual = source[0].partition("\n## Manual\n")[2].partition("\n## ")[0]
        for group in manual.split("\n### ")[1:]:
            pages = re.findall(r"\]\(((?:docs|notebooks)/[\w-]+)\.(?:md|ipynb)\)", group)
            source[0] += toctree(pages, caption=group.partition("\n")[0])
    if page == "docs/api":
        source[0] += toctree(["/build/reference/*"])
    if page.startswith("data/"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def as_mathml(translator, node):
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def hide_constructor(app, what, name, public, options, signature, returned):
    """That of a result, which users never call, lists private fields."""
    if what == "class" and ", _" in (signature or ""):
        return "", returned


def copy_front_page(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_lexer("mermaid", TextLexer)  # drawing a graph would need a script from elsewhere, so its edges are listed
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("build-finished", copy_front_page)
