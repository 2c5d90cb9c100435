"""Write api.md from the docstrings of the public names: python -m docs.build_api"""

import ast
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from enum import Enum
from itertools import pairwise
from pathlib import Path
from typing import Any

import optkit

HEADER = (
    "# API reference\n\nBuilt from the docstrings by `make docs`. Names that are not listed here are private."
)


def reference() -> str:
    found = [module.name for module in pkgutil.iter_modules(optkit.__path__, "optkit.")]
    names = ["optkit", *(name for name in found if "._" not in name)]
    contents = " · ".join(f"[`{name}`](#{name.replace('.', '')})" for name in names)
    return "\n\n".join([HEADER, contents, *(part for name in names for part in _module(name))]) + "\n"


def _module(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield f"## {name}"
    yield _markdown(module.__doc__)
    for public in module.__all__:
        member = getattr(module, public)
        if callable(member) and member.__module__.startswith("optkit"):
            yield f"### `{public}{_signature(member)}`"
            yield _markdown(member.__doc__)
            if inspect.isclass(member) and (members := list(_members(member))):
                yield "\n".join(["Members:", "", *members])


def _signature(member: Any) -> str:
    if inspect.isclass(member) and (issubclass(member, Enum | Exception) or vars(member).get("_is_protocol")):
        return ""
    if not (inspect.isclass(member) or inspect.isfunction(member)):
        return ""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return re.sub(r"<factory>|<function [^>]*>|mappingproxy\({}\)", "...", text)


def _members(cls: type) -> Iterator[str]:
    """The documented attributes and the methods that optkit defines."""
    if issubclass(cls, Enum):
        yield from (f"- `{item.name}`: {item.value}." for item in cls)
        return
    source = "class State: ..." if cls is optkit.State else inspect.getsource(cls)
    body = ast.parse(textwrap.dedent(source)).body[0].body  # type: ignore[attr-defined]
    for field, note in pairwise(body):
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr):
            yield f"- `{ast.unparse(field.target)}`: {' '.join(ast.literal_eval(note.value).split())}"
    for name, member in vars(cls).items():
        documented = isinstance(member, property) or inspect.isfunction(member)
        if not documented or name.startswith("_") or name.endswith("_request"):
            continue
        if member.__doc__ or vars(cls).get("_is_protocol"):
            text = textwrap.indent(_markdown(member.__doc__), "  ").lstrip()
            yield f"- `{name}{_signature(member)}`" + (f": {text}" if text else "")


def _markdown(docstring: str | None) -> str:
    """A NumPy-style docstring, less its examples."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    parts = [summary.strip()]
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        if title in ("Parameters", "Returns", "Attributes", "Raises"):
            entries = re.findall(r"^(\S.*)\n?((?:^(?: .*)?\n?)*)", text, flags=re.MULTILINE)
            items = (
                f"- `{name}`: {' '.join(note.split())}" if note.strip() else name for name, note in entries
            )
            parts.append("\n".join([*([] if title == "Parameters" else [f"{title}:", ""]), *items]))
        elif title != "Examples":
            parts.append(text.strip())
    return "\n\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
