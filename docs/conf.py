"""Sphinx's settings, with which `make docs` builds a site from the README, these pages and the docstrings."""

import re
import shutil
from importlib import metadata
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project, release = "afdr", metadata.version("afdr")
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"  # so that `name` in a docstring links to that name, if it is public
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which can give several names one meaning
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
add_module_names = False

html_theme = "furo"
html_title = "afdr"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def add_navigation(app, name, source):
    """Make the sidebar from the README's tables of pages, so that they are listed only once."""
    if name == root_doc:
        for caption, table in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", source[0].partition("## Manual")[2], re.M):
            pages = "\n".join(re.findall(r"^\| \[.*?]\((docs/.*?)\)", table, re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif name == "docs/python-api":
        source[0] += "\n## Reference\n\n```{toctree}\n:maxdepth: 1\n:glob:\n\nreference/*\n```\n"


def keep_bars(app, what, name, documented, options, lines):
    """In a docstring, |x| is a magnitude, and not one of reStructuredText's substitutions."""
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines]


def write_formula(translator, node):
    """Browsers show MathML by themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div style="overflow-x: auto; padding: 0.6em">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("build-finished", add_front_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
