"""Multiplies each tuned constant of the stopping code by ten, and says whether a test of stopping then fails.

python -m benchmarks constants [NAME ...]
"""

import ast
import os
import sys
from functools import partial
from pathlib import Path

import pytest

import optkit

ROOT = Path(optkit.__file__).parent
FILES = [*sorted(ROOT.glob("stopping/_*.py")), ROOT / "_objectives/accuracy.py"]
TESTS = [
    "tests/stopping/test_costs.py",
    "tests/fitting",
    "tests/stopping",
    "tests/objectives/test_accuracy.py",
]


def constants():
    """(module, name) for each number or tuple of numbers that these files define."""
    for path in FILES:
        module = sys.modules[
            ".".join(("optkit", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")
        ]
        for statement in ast.parse(path.read_bytes()).body:
            for node in ast.walk(statement.targets[0]) if isinstance(statement, ast.Assign) else ():
                value = getattr(module, getattr(node, "id", ""), None)
                if type(value) in (int, float, tuple) and node.id != "FAILED":
                    yield module, node.id


def multiply(module, name):
    """Change the constant wherever it was imported too."""
    value = getattr(module, name)
    for label, other in list(sys.modules.items()):
        if label.startswith("optkit.") and getattr(other, name, None) is value:
            setattr(other, name, tuple(10 * entry for entry in value) if type(value) is tuple else 10 * value)


def exit_code(change):
    if not (child := os.fork()):
        change()
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        os._exit(pytest.main(["-x", "-q", "-p", "no:cacheprovider", *TESTS]))
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def main(*names):
    if exit_code(lambda: None):
        sys.exit("The tests fail with no constant changed, so they can show nothing.")
    for module, name in constants():
        if name in names or not names:
            code = exit_code(partial(multiply, module, name))
            print(
                name, {0: "is not pinned", 1: "is pinned"}.get(code, f"ended pytest with {code}"), flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
