"""The site that `make docs` builds has every public name and every page, and a broken link fails it."""

import importlib
import io
import pkgutil
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

import optkit

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

DOCS = Path(__file__).parents[1] / "docs"
BROKEN = "[a page](absent.md), [a section](new.md#absent), [a file](../absent.py), ![an image](absent.png)"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The real settings and API pages, with small pages in place of the manual's."""
    root = tmp_path_factory.mktemp("site")
    docs = root / "docs"
    (docs / "api").mkdir(parents=True)
    for name in "conf.py", "site.css", "index.md", "api/index.md":
        shutil.copy(DOCS / name, docs / name)
    (docs / "pieces").mkdir()
    (root / "README.md").write_text("# Home\n\n| [Listed](docs/pieces/whole.md#part) | [dir](docs/api) |\n")
    (docs / "pieces/whole.md").write_text("# Listed\n\n## Part\n\n[Home](../../README.md), [a](../conf.py)\n")
    (docs / "pieces/new.md").write_text(f"# New\n\n{BROKEN}\n")
    warnings = io.StringIO()
    # Preserving defaults would rewrite the signatures of scikit-learn's classes for the rest of the process.
    settings = {"confoverrides": {"autodoc_preserve_defaults": False}, "status": None, "warning": warnings}
    with docutils_namespace():
        app = Sphinx(docs, docs, root / "out", root / "cache", "dummy", **settings)
        app.build()
    return app.env, [line for line in warnings.getvalue().splitlines() if line.strip()]


def test_every_public_name_is_in_the_reference(site):
    found = [module.name for module in pkgutil.iter_modules(optkit.__path__, "optkit.")]
    modules = ["optkit", *(name for name in found if "._" not in name)]
    importable = [name for name in modules if name != "optkit.torch" or find_spec("torch")]
    names = {f"{module}.{name}" for module in importable for name in importlib.import_module(module).__all__}
    assert {"optkit.minimize", "optkit.io.read_csv"} < names
    assert names - site[0].domains["py"].objects.keys() == set()


def test_the_menu_goes_by_folder_and_then_by_the_order_in_the_readme(site):
    assert site[0].toctree_includes["index"] == ["pieces/whole", "pieces/new", "api/index"]


def test_the_reference_describes_a_field_once(site):
    text = site[0].get_doctree("api/optkit.protocols").astext()
    assert text.count("A good step size to try first.") == 1
    assert text.count("The time to form and factor the matrix") == 1
    assert "Alias for field" not in text


def test_each_broken_link_is_a_warning_and_nothing_else_is(site):
    assert [line for line in site[1] if "absent" not in line] == []
    assert len(site[1]) == BROKEN.count("absent")
