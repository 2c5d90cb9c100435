"""Errors and warnings as single lines, and text from files in a form that is safe to show."""

import re
import sys

from tqdm import tqdm

# What a terminal obeys instead of showing: control characters, and the marks that reorder text.
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def harmless(text: str) -> str:
    """The text with a visible escape, such as \\x1b, for each character that would control a terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(kind: str, message: str) -> None:
    """Print to standard error, above the progress bar if there is one."""
    tqdm.write(f"optkit: {kind}: {harmless(' '.join(message.splitlines()))}", file=sys.stderr)


def describe(problem: Exception | str) -> str:
    if isinstance(problem, OSError) and problem.strerror:
        return f"{problem.filename}: {problem.strerror}" if problem.filename else problem.strerror
    if isinstance(problem, MemoryError):
        return f"out of memory. {problem}".strip()
    if isinstance(problem, ImportError | RuntimeError):  # A missing GPU. These quote nothing from a file.
        return re.sub(r'backend="(\w+)"', r"--backend \1", str(problem))
    if isinstance(problem, ValueError | OSError | Warning | str):
        return str(problem)
    return f"{type(problem).__name__}: {problem} (set OPTKIT_TRACEBACK=1 to see where)"
