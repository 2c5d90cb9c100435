"""Every Python and shell block of the manual runs, and so does every example in a docstring."""

import doctest
import importlib
import os
import pydoc
import re
import shlex
import subprocess
import sys
import types
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import optkit
from benchmarks import __main__ as benchmarks
from optkit import _cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PLAIN_COMMAND = re.compile(r"^(?:python -m )?optkit ([\w .,=/-]+)$", re.MULTILINE)
NOT_RUN = {"console", "text", "json", "csv"}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def has_code(page):
    return any(language not in NOT_RUN for language, _ in FENCE.findall(page.read_text(encoding="utf-8")))


def run_in_a_shell(code):
    """A plain command of optkit's runs in this process, since a new one takes seconds to load its kernels."""
    for index, part in enumerate(PLAIN_COMMAND.split(code)):
        if index % 2:
            assert _cli.main(shlex.split(part)) == 0
        elif part.strip():
            subprocess.run(["bash", "-e", "-c", part], check=True)


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=name_of)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    program = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", program)
    for language, code in FENCE.findall(page.read_text(encoding="utf-8")):
        for backend in re.findall(r"^import (torch|jax)\b", code, re.MULTILINE):
            pytest.importorskip(backend, reason=f"the rest of the page needs {backend}")
        assert language in {"python", "sh", *NOT_RUN}, f"mark this block's language:\n{code}"
        if language == "sh":
            if os.name != "posix":
                pytest.skip("the page has blocks for a POSIX shell")
            run_in_a_shell(code)
        elif language == "python":
            before = set(vars(program))
            exec(compile(code, page.name, "exec"), vars(program))
            for name in sorted(set(vars(program)) - before):
                if name.startswith("test_"):
                    getattr(program, name)()


def test_the_installed_command_and_the_module_start_the_same_program():
    (script,) = entry_points(group="console_scripts", name="optkit")
    assert script.load() is _cli.main
    ended = subprocess.run([sys.executable, "-m", "optkit", "--version"], cwd=ROOT, capture_output=True)
    assert ended.stdout.decode().split() == ["optkit", optkit.__version__]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", FENCE.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in map(name_of, PAGES[1:]) if f"]({page})" not in readme] == ["docs/index.md"]


def test_the_gallery_lists_every_example():
    gallery = (ROOT / "docs/getting-started/gallery.md").read_text(encoding="utf-8")
    examples = {path.name for path in ROOT.glob("examples/*.py")}
    assert set(re.findall(r"/examples/(\w+\.py)\)", gallery)) == examples


def test_every_benchmark_that_the_manual_runs_is_listed_and_no_other():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES) + (ROOT / "Makefile").read_text()
    listed = re.findall(r"^  (\w+) ", benchmarks.listing(), re.MULTILINE)
    assert sorted(set(re.findall(r"-m benchmarks (\w+)", text))) == sorted(listed)


def test_the_command_runs_a_benchmark_with_its_arguments_and_refuses_an_unknown_one(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks"])
    with pytest.raises(SystemExit):
        benchmarks.main("memmap", "--rows", "many")
    assert "--rows: invalid int value: 'many'" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="no benchmark 'overheads'"):
        benchmarks.main("overheads")


def test_help_describes_every_field_of_every_public_tuple():
    modules = [optkit, optkit.io, optkit.testing]
    modules += [item for item in map(vars(optkit).get, optkit.__all__) if type(item) is types.ModuleType]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    tuples = [member for member in members if hasattr(member, "_fields")]
    assert {optkit.Step, optkit.protocols.Ray} < set(tuples)
    assert [cls for cls in tuples if "Alias for field" in pydoc.render_doc(cls)] == []


def test_help_gives_each_field_its_own_description():
    assert optkit.protocols.Ray.first_step.__doc__ == "A good step size to try first."
    assert optkit.protocols.Ray.phi.__doc__.startswith("The function step ↦ (value, slope).")
    assert "gap_tol\n    The default tolerance on the relative gap" in optkit.protocols.Traits.__doc__


@pytest.mark.parametrize("needs_torch", [False, True])
def test_docstring_examples_give_what_they_show(needs_torch, tmp_path, monkeypatch):
    if needs_torch:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    paths = [path for path in ROOT.glob("optkit/**/*.py") if ">>>" in path.read_text(encoding="utf-8")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    names = [name.removesuffix(".__init__") for name in modules if (".torch." in name) == needs_torch]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
