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
    for name in "conf.py", "index.md", "api/index.md":
        shutil.copy(DOCS / name, docs / name)
    (root / "README.md").write_text("# Home\n\n| [Listed](docs/unbroken.md#part) | [a folder](docs/api) |\n")
    (docs / "unbroken.md").write_text("# Listed\n\n## Part\n\n[Home](../README.md), [code](conf.py)\n")
    (docs / "new.md").write_text(f"# New\n\n{BROKEN}\n")
    warnings = io.StringIO()
    with docutils_namespace():
        app = Sphinx(docs, docs, root / "out", root / "cache", "dummy", status=None, warning=warnings)
        app.build()
    return app.env, [line for line in warnings.getvalue().splitlines() if line.strip()]


def test_every_public_name_is_in_the_reference(site):
    found = [module.name for module in pkgutil.iter_modules(optkit.__path__, "optkit.")]
    modules = ["optkit", *(name for name in found if "._" not in name)]
    importable = [name for name in modules if name != "optkit.torch" or find_spec("torch")]
    names = {f"{module}.{name}" for module in importable for name in importlib.import_module(module).__all__}
    assert {"optkit.minimize", "optkit.io.read_csv"} < names
    assert names - site[0].domains["py"].objects.keys() == set()


def test_a_page_that_nothing_links_to_is_listed_after_those_in_the_readme(site):
    assert site[0].toctree_includes["index"] == ["unbroken", "api/index", "new"]


def test_each_broken_link_is_a_warning_and_nothing_else_is(site):
    assert [line for line in site[1] if "absent" not in line] == []
    assert len(site[1]) == BROKEN.count("absent")
