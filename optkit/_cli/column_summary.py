"""What was done with each column of a table, for people and for scripts."""

import textwrap
from typing import Any

import numpy as np

from optkit._cli.report import NAME_WIDTH, shorten
from optkit._training.encodings import Category, Date, Encoding, Ignored
from optkit._training.guessing import is_numeric_identifier
from optkit._training.schema import Dataset, Schema
from optkit.io._errors import listed

_LINE_WIDTH = 100
# More names than this under one heading are no longer read. The JSON summary has them all.
_NAMES_SHOWN = 60
# Unscaled columns get a hint once their sizes differ by this factor, which makes the penalty uneven.
_UNEVEN = 1000


def list_columns(schema: Schema) -> list[dict[str, Any]] | None:
    if schema.encodings is None:
        return None
    return [
        {"name": name, "kind": each.kind, "features": len(each.suffixes()), "note": _describe(each)[1]}
        for name, each in zip(schema.input_names, schema.encodings, strict=True)
    ]


def show_columns(data: Dataset, scale: str) -> str:
    """A paragraph for each treatment, naming its columns."""
    schema = data.schema
    if schema.encodings is None:
        return ""
    groups: dict[str, list[str]] = {}
    for name, encoding in zip(schema.input_names, schema.encodings, strict=True):
        treatment, note = _describe(encoding)
        groups.setdefault(treatment, []).append(shorten(name) + f" ({note})" * bool(note))
    paragraphs = [f"{treatment}: {listed(names, _NAMES_SHOWN)}" for treatment, names in groups.items()]
    if schema.is_plain:
        paragraphs += _hints(data, scale)
    width = _LINE_WIDTH - NAME_WIDTH
    wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, paragraphs))


def _describe(encoding: Encoding) -> tuple[str, str]:
    """The treatment, and a note on the column."""
    if isinstance(encoding, Ignored):
        return "left out", encoding.reason
    if isinstance(encoding, Category):
        return "categories, one-hot", f"{len(encoding.levels):,}"
    gaps = ", with missing values filled and flagged" if encoding.indicator else ""
    if isinstance(encoding, Date):
        return f"dates{gaps}", ", ".join(["trend", *encoding.parts])
    return f"numbers{gaps}", encoding.unit and f"in {shorten(encoding.unit)}"


def _hints(data: Dataset, scale: str) -> list[str]:
    """A table of nothing but numbers is taken as it is, which is not always best."""
    hints = [
        f"{shorten(name)} looks like an identifier, which --ignore would leave out"
        for name, values in zip(data.schema.encoded_names, data.X.T, strict=True)
        if is_numeric_identifier(name, values)
    ]
    sizes = np.maximum(data.X.max(axis=0), -data.X.min(axis=0))
    if scale == "none" and sizes.any() and sizes.max() / _UNEVEN > sizes[sizes > 0].min():
        hints.append("the columns differ greatly in size, so --scale standard may fit better")
    return hints
