"""The columns of a table as numbers, dates or categories, with what is missing marked as such."""

import copy
import math
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from optkit._training.choices import Choices
from optkit._training.dates import Moments, read_moments
from optkit._training.spelling import fold, split_unit
from optkit.io import _cells
from optkit.io._errors import quote, warn
from optkit.io._table import Table
from optkit.io._values import not_data, why_not_a_number
from optkit.io._words import Converter

# The spellings of a missing value in a feature column: the general ones, and those of R and pandas.
_MISSING_FEATURE = f"{_cells.MISSING}|na|nat"
# Only this many rows without numbers are checked for notes. Any more are taken as rows of missing values.
_NOTES_SOUGHT = 100
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


class Cells:
    """Some columns of a table, read in one pass.

    `matrix` has those that were asked for as numbers, in that order. `words` has those asked for as text, and
    those of the matrix in which something other than a number turned up.
    """

    def __init__(
        self, table: Table, numeric: Sequence[int], textual: Sequence[int], decimal: str, choices: Choices
    ) -> None:
        self.table, self.decimal, self._date_order = table, decimal, choices.date_order
        self.matrix, self.words = table.read(numeric, textual, decimal)
        self.blank_rows = table.lines.searchsorted(sorted(table.blank_lines))
        self._in_matrix = {at: column for column, at in enumerate(numeric)}
        self._missing_words = {fold(word.strip()) for word in choices.missing}
        self._missing_values = missing_numbers(choices.missing, decimal)
        if self._missing_values:
            self.matrix[np.isin(self.matrix, self._missing_values)] = math.nan
        self.is_complete = bool(np.isfinite(self.matrix).all())
        if not self.is_complete:
            self._refuse_notes()
            with_words = np.isinf(self.matrix).any(axis=0)
            if positions := [numeric[column] for column in np.flatnonzero(with_words).tolist()]:
                self.words |= table.read([], positions)[1]

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Keep only the rows that `rows` marks."""
        self.table = copy.copy(self.table)
        self.table.lines = self.table.lines[rows]
        self.matrix = self.matrix[rows]
        self.words = {at: words.of_rows(rows) for at, words in self.words.items()}
        self.is_complete = bool(np.isfinite(self.matrix).all())

    def is_missing(self, at: int, spellings: str = _MISSING_FEATURE) -> NDArray[np.bool_]:
        """Which of the distinct cells of a column stand for no value."""
        words = self.words[at]
        missing = words.match(spellings)
        if self._missing_words:
            missing = missing | [fold(_cells.tidy(cell)) in self._missing_words for cell in words.distinct]
        return missing

    def numbers(self, at: int, unit: str = "") -> NDArray[np.float64]:
        """A column's values: NaN where missing, and infinite where a cell is not a number."""
        if at not in self.words:
            return self.matrix[:, self._in_matrix[at]]
        return self.values(at, partial(amount, unit=unit))

    def values(self, at: int, convert: Converter) -> NDArray[np.float64]:
        """Like `numbers`, for a column of `words` and any reading of its cells."""
        words = self.words[at]
        values = words.values(self.decimal, convert)
        if self._missing_words:
            values[self.is_missing(at, "")[words.codes] | np.isin(values, self._missing_values)] = math.nan
        return values

    def moments(self, at: int, usual: bool | None = None) -> Moments:
        """Like `numbers`, for dates. `usual` is whether the day came first in training."""
        given = None if self._date_order is None else self._date_order == "dmy"
        moments, words = read_moments(self.words[at], given, usual), self.words[at]
        missing = self.is_missing(at, f"{_MISSING_FEATURE}|none|-+|0000-00-00.*")[words.codes]
        moments.days[np.isnan(moments.days)] = math.inf
        moments.days[missing] = math.nan
        if moments.is_guess:
            reading = "was read with the month first, though the day could be first"
            self.warn(at, f"{reading}; give --date-order mdy to confirm that, or --date-order dmy")
        return moments

    def without_strays(
        self, values: NDArray[np.float64], at: int, what: str, has_gaps: bool = False
    ) -> NDArray[np.float64]:
        """Return the values with NaN for each cell that is not a `what`, such as a number, and warn of those.

        It is an error if no cell is valid, unless the column had missing values in training (`has_gaps`) and
        all the invalid cells hold the same word.
        """
        if not (strays := np.isinf(values)).any():
            return values
        words, rows = self.words[at], np.flatnonzero(strays)
        codes, firsts = np.unique(words.codes[rows], return_index=True)
        found = dict(zip(rows[firsts].tolist(), words.pick(codes), strict=True))
        for row, cell in found.items():
            # Under the wrong decimal mark, the cells that could be read are in doubt too.
            if what == "number" and _cells.is_numeral(cell) and _cells.number(cell, self.decimal) is None:
                remedy = "mend it, or in training see --decimal and --categorical"
                raise self.table.error(f"{why_not_a_number(cell, self.decimal)}; {remedy}", row, at)
        cell = quote(found[rows[0]].strip())
        if not np.isfinite(values).any() and not (has_gaps and len(codes) == 1):
            raise self.table.error(f"{cell} is not a {what}, and nor is any cell of its column", rows[0], at)
        others = f", like {len(rows) - 1:,} more such cells" * (len(rows) > 1)
        fault = f"has {cell} on line {self.table.lines[rows[0]]}, which is not a {what}"
        remedy = "in training, --missing confirms that, and --categorical reads the column as categories"
        self.warn(at, f"{fault}, so it was taken as missing{others}; {remedy}")
        return np.where(strays, math.nan, values)

    def warn(self, at: int, text: str) -> None:
        warn(self.table.path, f"column {self.table.column(at)!r} {text}")

    def _refuse_notes(self) -> None:
        """Refuse a row of units or a repeated header, which has words where the other rows have numbers."""
        finite = np.isfinite(self.matrix)
        strays = np.isinf(self.matrix)[:, 2 * finite.sum(axis=0) >= len(finite)].sum(axis=1)
        is_first = (np.arange(len(finite)) == 0) & (finite.shape[1] > 1)  # Where a row of units would be.
        for row in np.flatnonzero((strays + is_first > 1) & ~finite.any(axis=1))[:_NOTES_SOUGHT].tolist():
            cells = [self.table.cells(row)[at].strip() for at in self._in_matrix]
            explained = (fold(c) in self._missing_words or any(map(str.isdigit, c[:2])) for c in cells)
            if len(set(cells)) > 1 and not any(explained):  # The same word in all cells is a missing row.
                raise not_data(self.table, row)


def missing_numbers(spellings: Collection[str], decimal: str) -> list[float]:
    """The values of those spellings that are numbers, under this decimal mark if possible."""
    return [
        next(value for mark in (decimal, ".", ",") if (value := _cells.number(word, mark)) is not None)
        for word in filter(_cells.is_numeral, spellings)
    ]


def amount(cell: str, decimal: str, unit: str = "") -> float | None:
    """The value of a cell that is a number, bare or in the given unit."""
    if (value := _cells.feature_value(cell, decimal)) is not None:
        return value
    digits, found = split_unit(_cells.tidy(cell).translate(_FULL_WIDTH))
    return _cells.number(digits, decimal) if found.casefold() in ("", unit.casefold()) else None
