"""Sphinx's settings for the manual. `make docs` builds it, and fails on any warning."""

import os
import pkgutil
import re
import sys
from importlib.util import find_spec
from pathlib import Path

from docutils import nodes
from pygments.lexers.special import TextLexer

import optkit

project, release = "optkit", optkit.__version__
html_theme, html_title, html_show_copyright = "furo", "optkit", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
default_role = "py:obj"
autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_mock_imports = [] if find_spec("torch") else ["torch"]
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# The groups of the menu, each of which is a folder.
MENU = {
    "getting-started": "Getting started",
    "minimizing": "Minimizing and fitting",
    "pieces": "Composing and testing pieces",
    "linear": "Linear models and the command line",
    "backends": "Backends",
    "reference": "Reference",
    "api": "API",
    "benchmarks": "Benchmarks",
    "contributing": "Contributing",
}

# Inline code, an example, or a bar outside both.
_BAR = re.compile(r"``.*?``|`.*?`|^\s*(?:>>>|\.\.\.) .*|(\|)")


def public_modules():
    found = (module.name for module in pkgutil.iter_modules(optkit.__path__))
    return ["optkit", *(f"optkit.{name}" for name in found if not name.startswith("_"))]


def write_api_pages(app):
    """Give each public module a page, on which autodoc shows the names in its `__all__`."""
    folder = Path(app.srcdir, "api")
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for name in public_modules():
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n.. automodule:: {name}\n")


def complete_page(app, name, source):
    """Make the README the first page, and list each folder's pages in the order of its last table."""
    if name == "index":
        readme = Path(app.srcdir).with_name("README.md").read_text(encoding="utf-8")
        text = re.sub(r"\]\(([^)#:]+)(?=[)#])", lambda link: f"](../{link[1]}", readme)
        source[0] = text.replace("](../docs/", "](")
        linked = re.findall(r"\]\(docs/([\w/-]+)\.md", readme.rpartition("\n\n|")[2] + readme)
        pages = {page for page in app.env.found_docs if page != name and not page.startswith("api/optkit")}
        order = dict.fromkeys([*(page for page in linked if page in pages), *sorted(pages)])
        for folder, caption in MENU.items():
            if group := "\n".join(page for page in order if page.startswith(f"{folder}/")):
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{group}\n```\n"
    elif name == "api/index":
        source[0] += "\n```{toctree}\n:maxdepth: 2\n\n" + "\n".join(public_modules()) + "\n```\n"
    else:
        source[0] = source[0].replace("](../../README.md", "](../index.md")


def show_folders_as_text(app, doctree):
    """A link to a folder of the repository has no page to lead to."""
    page = Path(app.env.doc2path(app.env.docname)).parent
    for link in list(doctree.findall(lambda node: isinstance(node, nodes.Element) and node.get("reftarget"))):
        if link["reftype"] == "myst" and os.path.isdir(page / link["reftarget"]):
            link.replace_self(link.children)


def set_dashes(app, doctree):
    """Sphinx puts two hyphens after a parameter's name, and leaves it to smart quotes to make them a dash."""
    for text in list(doctree.findall(lambda node: isinstance(node, nodes.Text) and node == " -- ")):
        text.parent.replace(text, nodes.Text(" – "))


def hide_empty_signature(app, what, name, member, options, signature, returns):
    """A protocol is never called, so its (*args, **kwargs) says nothing."""
    return ("", None) if what == "class" and signature == "(*args, **kwargs)" else None


def escape_bars(app, what, name, member, options, lines):
    """In a docstring, |w| is a norm and not a substitution."""
    lines[:] = [_BAR.sub(lambda found: r"\|" if found[1] else found[0], line) for line in lines]


def skip_generated(app, what, name, member, skip, options):
    """scikit-learn adds methods such as `set_fit_request` to every estimator."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def skip_described(app, what, name, member, skip, options):
    """A field that its class's docstring lists is not shown a second time."""
    module, owner = (app.env.temp_data.get(f"autodoc:{part}") for part in ("module", "class"))
    text = what == "class" and getattr(sys.modules.get(module), owner or "", None).__doc__
    return True if text and re.search(rf"^ *(\w+, )*{name}(, \w+)*( : .*)?$", text, re.MULTILINE) else None


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", complete_page)
    app.connect("doctree-read", show_folders_as_text)
    app.connect("doctree-read", set_dashes)
    app.connect("autodoc-process-signature", hide_empty_signature)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-skip-member", skip_generated)
    app.connect("autodoc-skip-member", skip_described)
