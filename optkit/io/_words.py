"""A column of text in Arrow's memory. Python looks only at its distinct cells, and only where it must."""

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

# Strings of one width may take this many times the room of their characters before objects are used.
_MOST_PADDING, _NEGLIGIBLE_CHARACTERS = 16, 1 << 24


def arrow(module: str = "") -> Any:
    """Return PyArrow or one of its modules."""
    return require(f"pyarrow.{module}".rstrip("."), "csv", "Reading CSV and TSV files")


def plain_number(decimal: str) -> str:
    """Return the pattern of the numbers that Arrow converts by itself."""
    return rf"[-+]?([0-9]+([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][-+]?[0-9]+)?"


class Words:
    """The cells of a column, as written. Row i holds `distinct[codes[i]]`."""

    def __init__(self, cells: Any) -> None:
        self._cells = cells

    @cached_property
    def _encoded(self) -> Any:
        encoded = self._cells.dictionary_encode()
        return encoded.combine_chunks() if hasattr(encoded, "chunks") else encoded

    @property
    def codes(self) -> NDArray[np.int32]:
        return np.asarray(self._encoded.indices)

    @cached_property
    def distinct(self) -> list[str]:
        """In the order in which they first occur."""
        return self.pick(np.arange(len(self._encoded.dictionary)))

    @property
    def counts(self) -> NDArray[np.intp]:
        return np.bincount(self.codes)

    @property
    def first_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))

    def of_rows(self, chosen: NDArray[np.bool_]) -> "Words":
        return self if chosen.all() else Words(self._cells.filter(chosen))

    def pick(self, codes: NDArray[Any]) -> list[str]:
        """Return some of the distinct cells."""
        return [
            cell.decode(errors="surrogateescape") for cell in self._encoded.dictionary.take(codes).tolist()
        ]

    def match(self, pattern: str) -> NDArray[np.bool_]:
        """Return which distinct cells match a pattern, but for outer spaces and letter case."""
        whole = rf"(?is)^[ \t]*({pattern})[ \t]*$"
        return np.asarray(arrow("compute").match_substring_regex(self._encoded.dictionary, whole))

    def extract(self, pattern: str) -> dict[str, "Words"]:
        """Return the named groups of a pattern in each row. They are empty where it does not match."""
        groups = arrow("compute").extract_regex(self._encoded.dictionary, rf"(?i)^[ \t]*(?:{pattern})[ \t]*$")
        parts = zip(groups.type, groups.flatten(), strict=True)
        return {field.name: Words(part.fill_null(b"").take(self._encoded.indices)) for field, part in parts}

    def values(self, decimal: str, convert: Converter = _cells.feature_value) -> NDArray[np.float64]:
        """Return the number in each row: NaN if it is missing, and infinite if the cell is anything else."""
        pa, compute = arrow(), arrow("compute")
        # Cells that seldom recur are converted at once. Arrow is slow to reject many, so a few go first.
        with suppress(pa.ArrowInvalid):
            if decimal == "." and len(self._cells[:100].cast(pa.float64()).unique()) > 20:
                return np.asarray(self._cells.cast(pa.float64())).copy()
        plain = self.match(plain_number(decimal))
        digits = compute.replace_substring(self._encoded.dictionary.filter(plain), decimal, ".")
        values = np.empty(len(plain))
        values[plain] = compute.ascii_trim_whitespace(digits.cast(pa.string())).cast(pa.float64())
        values[~plain] = [_value(cell, decimal, convert) for cell in self.pick(np.flatnonzero(~plain))]
        return values[self.codes]


def strings(distinct: Any, codes: NDArray[Any] | None = None) -> NDArray[Any]:
    """Return `distinct[codes]` as an array, of objects if one long string would inflate all the others."""
    rows = slice(None) if codes is None else codes
    lengths = np.array([len(text) for text in distinct], np.int64)
    used = lengths[rows]
    padded = lengths.max(initial=0) * max(len(used), len(lengths))
    wasteful = padded > max(_MOST_PADDING * used.sum(), _NEGLIGIBLE_CHARACTERS)
    return np.array(distinct, object if wasteful else np.str_)[rows]


def _value(cell: str, decimal: str, convert: Converter) -> float:
    if (value := convert(cell, decimal)) is not None:
        return value
    return math.nan if _cells.is_missing_number(cell) and "inf" not in cell.lower() else math.inf
