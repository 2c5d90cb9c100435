"""Imports point one way, as docs/contributing/architecture.md says."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import optkit

ROOT = Path(optkit.__file__).parent
PIECES = {"gradients", "directions", "linesearch", "preconditioners", "stopping"}
LAYERS = [
    {"_support"},
    {"protocols"},
    {"_objectives", "_linear", "losses"},
    PIECES,
    {"_run"},
    {"methods"},
    {"_scipy", "_fitting"},
    {"_cli", "_training", "io", "plot", "sklearn", "torch", "testing"},
    {"_released"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.name.startswith("__")
}


def imported_by(path):
    """Anywhere in the file, so that an import inside a function counts too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.partition(".")[0] == "optkit" and name not in ("optkit", "optkit.__version__"):
                    name = name.removeprefix("optkit.")
                    yield name if name in PATHS else name.rpartition(".")[0]


IMPORTS = {module: set(imported_by(path)) for module, path in PATHS.items()}


def height(module):
    return HEIGHT[module.partition(".")[0]]


def test_no_module_imports_from_a_layer_above_it():
    assert [(own, other) for own in IMPORTS for other in IMPORTS[own] if height(other) > height(own)] == []


def test_imports_have_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(PATHS)


def test_no_piece_reaches_past_the_public_protocols():
    behind = ("_linear", "_objectives.view", "_objectives.meter", "_objectives.function")
    pieces = [module for module in IMPORTS if module.partition(".")[0] in PIECES]
    assert [(own, other) for own in pieces for other in IMPORTS[own] if other.startswith(behind)] == []


def test_importing_optkit_loads_no_heavy_library():
    heavy = {"numba", "sklearn", "matplotlib", "cupy", "torch", "jax", "dask"}
    code = f"import sys, optkit; print(*sorted({heavy} & sys.modules.keys()))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert loaded.stdout.split() == []
