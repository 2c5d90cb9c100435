"""A column of text in Arrow's memory. Only its distinct cells become Python strings, and only if needed."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.extras import require
from optkit.io import _cells

Converter = Callable[[str, str], float | None]
"""Gives the value of a cell under a decimal mark, or None."""


def arrow(module: str = "") -> Any:
    """Return PyArrow or one of its modules."""
    return require(f"pyarrow.{module}".rstrip("."), "csv", "Reading CSV and TSV files")


def plain_number(decimal: str) -> str:
    """Return the pattern of the numbers that Arrow converts by itself."""
    return rf"[-+]?([0-9]+([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][-+]?[0-9]+)?"


class Words:
    """The cells of a column, as written. Row i holds `distinct[codes[i]]`."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells

    @cached_property
    def _encoded(self) -> Any:
        encoded = self.cells.dictionary_encode()
        return encoded.combine_chunks() if hasattr(encoded, "chunks") else encoded

    @property
    def codes(self) -> NDArray[np.int32]:
        return np.asarray(self._encoded.indices)

    @cached_property
    def distinct(self) -> list[str]:
        """The distinct cells, in the order in which they first occur."""
        return self.pick(np.arange(len(self._encoded.dictionary)))

    @property
    def first_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))

    def of_rows(self, chosen: NDArray[np.bool_]) -> "Words":
        return self if chosen.all() else Words(self.cells.filter(chosen))

    def pick(self, codes: NDArray[Any]) -> list[str]:
        """Return some of the distinct cells."""
        cells = self._encoded.dictionary.take(codes).tolist()
        return [cell.decode(errors="surrogateescape") for cell in cells]

    def match(self, pattern: str) -> NDArray[np.bool_]:
        """Return which distinct cells match a pattern, ignoring outer spaces and letter case."""
        whole = rf"(?is)^[ \t]*({pattern})[ \t]*$"
        return np.asarray(arrow("compute").match_substring_regex(self._encoded.dictionary, whole))

    def groups(self, pattern: str) -> dict[str, "Words"]:
        """Return the named groups of a pattern in each row. They are empty where it does not match."""
        found = arrow("compute").extract_regex(self._encoded.dictionary, rf"(?i)^[ \t]*{pattern}[ \t]*$")
        parts = zip(found.type, found.flatten(), strict=True)
        return {field.name: Words(part.fill_null(b"").take(self.codes)) for field, part in parts}

    def values(self, decimal: str, convert: Converter = _cells.feature_value) -> NDArray[np.float64]:
        """Return the number in each row: NaN if it is missing, and infinite if the cell is anything else."""
        pa, compute = arrow(), arrow("compute")
        # A column of many distinct numbers is cast whole. A failed cast is slow, so 100 cells go first.
        with suppress(pa.ArrowInvalid):
            if decimal == "." and len(self.cells[:100].cast(pa.float64()).unique()) > 20:
                return np.asarray(self.cells.cast(pa.float64())).copy()
        plain = self.match(plain_number(decimal))
        digits = compute.replace_substring(self._encoded.dictionary.filter(plain), decimal, ".")
        values = np.empty(len(plain))
        values[plain] = compute.ascii_trim_whitespace(digits.cast(pa.string())).cast(pa.float64())
        values[~plain] = [_value(cell, decimal, convert) for cell in self.pick(np.flatnonzero(~plain))]
        return values[self.codes]


def _value(cell: str, decimal: str, convert: Converter) -> float:
    if (value := convert(cell, decimal)) is not None:
        return value
    return math.nan if _cells.is_missing_number(cell) and "inf" not in cell.lower() else math.inf
