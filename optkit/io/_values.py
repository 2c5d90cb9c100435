"""Reading numbers and labels from a table, and saying why a cell is not one."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from optkit._support.strings import strings
from optkit.io import _cells
from optkit.io._errors import DataFileError, option, quote
from optkit.io._table import Table
from optkit.io._words import Words

Mark = Literal[".", ","]
Clean = Callable[[str], str]
"""A function that extracts the number from a cell that may also hold other text, such as a unit."""

_NOTE = "the row has no numbers; if it holds units or a note,"
_TOTAL = re.compile(r"\W*(grand |sub)?(total[es]?|sum|summe|somme|suma|gesamt|итого|合计|合計)\W*", re.I)
# Such money has at most two decimals. Where the comma is decimal, the sign comes last or before a space.
_MONEY = re.compile(r"[$€£¥₹₩][-−]?\d")
# A spreadsheet rounds the total and the terms separately.
_TOTAL_TOLERANCE = 1e-3


def find_decimal_mark(
    table: Table, positions: Sequence[int], usual: Mark | None = None, trust: bool = False, clean: Clean = str
) -> Mark | None:
    """Return the decimal mark of the first number that can be read in only one way, or else `usual`.

    `usual` is an earlier file's mark, or None. If only ambiguous marks occur, it is used only with `trust`.
    """
    # The point in 1.234 is taken as decimal, unless semicolons or an earlier file suggest decimal commas.
    suspect_points = table.separator == ";" or usual == ","

    def in_all_rows() -> Iterable[tuple[str, int, int]]:
        signs = [b'"' if table.separator == "," else b",", *[b"."] * suspect_points]
        if positions and any(sign in block.text for sign in signs for block in table.blocks):
            for at, words in table.read([], positions)[1].items():
                marked = np.flatnonzero(words.match(".*[.,].*"))
                for cell, row in zip(words.pick(marked), words.first_rows[marked].tolist(), strict=True):
                    yield cell, row, at

    doubt = is_money = None
    in_sample = ((cells[at], row, at) for row, cells in enumerate(table.sample) for at in positions)
    for cell, row, at in chain(in_sample, in_all_rows()):
        if "." in cell or "," in cell:
            with_point, with_comma = _cells.number(clean(cell), "."), _cells.number(clean(cell), ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            if with_point != with_comma and ("," in cell or suspect_points):
                doubt, is_money = doubt or (cell, row, at), is_money or _MONEY.search(_cells.tidy(cell))
            elif with_point != with_comma and table.separator == ",":
                return "."
    if is_money and not suspect_points:
        return "."
    if doubt and not (usual and trust):
        cell, row, at = doubt
        cause = f"{quote(cell)} may have a decimal mark or a thousands mark"
        raise table.error(f"{cause}; set {option('decimal')} to '.' or ','", row, at)
    return usual


def numeric_columns(table: Table, positions: Iterable[int], clean: Clean = str) -> list[int]:
    """Return the columns whose first rows have no more words than numbers."""

    def balance(at: int) -> int:
        cells = {row[at] for row in table.sample}
        return sum(1 if _cells.is_number(clean(c)) else -(not _cells.is_missing_number(c)) for c in cells)

    return [at for at in positions if balance(at) >= 0]


def refuse_gaps(table: Table, X: NDArray[np.float64], positions: Sequence[int], decimal: str) -> None:
    """Raise at the first cell of X that is not a finite number."""
    if (finite := np.isfinite(X)).all():
        return
    row, column = divmod(int(finite.argmin()), X.shape[1])
    cells, has_numbers = table.cells(row), bool(finite[:, column].any())
    if has_numbers and not any(map(_cells.is_number, cells)):
        raise not_data(table, row)
    cause = why_not_a_number(cells[positions[column]], decimal, has_numbers)
    raise table.error(cause, row, positions[column])


def not_data(table: Table, row: int, why: str = _NOTE) -> DataFileError:
    return table.error(f"{why} remove it or list it in {option('skip_lines')}", row)


def why_not_a_number(cell: str, decimal: str, among_numbers: bool = True) -> str:
    if _cells.number(cell, decimal) is not None or re.fullmatch(r"[-+]?inf(inity)?", cell.strip().lower()):
        return f"{quote(cell)} is not a finite number"
    if _cells.is_missing_number(cell):
        return f"missing value {quote(cell)}" if cell.strip() else "missing value: the cell is empty"
    if _cells.is_numeral(cell):
        return f"{quote(cell)} is not a number with {decimal!r} as the decimal mark"
    if not among_numbers:
        return f"the column holds text such as {quote(cell)}; encode it as numbers or leave it out"
    return f"{quote(cell)} is not a number"


def numeric_labels(
    table: Table, words: Words, values: NDArray[np.float64], position: int, decimal: str, as_text: bool | None
) -> NDArray[np.float64] | None:
    """Return the values of the labels, with NaN for missing ones, or None if they are text."""
    if (is_word := np.isinf(values)).any():
        # Numbers written with the other decimal mark must not be mistaken for the names of classes.
        has_numbers = bool(np.isfinite(values).any()) or any(map(_cells.is_numeral, words.distinct))
        if as_text is None and not has_numbers:
            return None
        row = int(is_word.argmax())
        cause = why_not_a_number(table.cells(row)[position], decimal, has_numbers)
        remedy = f"; set {option('text_labels')} if the labels are names of classes" * (as_text is None)
        raise table.error(cause + remedy, row, position)
    if as_text is None and np.isnan(values).all():
        return None
    # Leading zeros indicate a code such as 007, which would lose them if it were read as a number.
    whole = values == np.trunc(values)
    return None if as_text is None and words.of_rows(whole).match("0[0-9]+").any() else values


def complete_labels(
    table: Table, words: Words, position: int, decimal: str, as_text: bool | None
) -> NDArray[Any]:
    """Return a label for every row, in float64 or as strings."""
    values = None if as_text else words.values(decimal, _cells.number)
    if values is not None:
        values = numeric_labels(table, words, values, position, decimal, as_text)
    gaps = words.match("" if as_text else _cells.MISSING)[words.codes] if values is None else np.isnan(values)
    if gaps.any():
        row = int(gaps.argmax())
        raise table.error(f"missing label {quote(table.cells(row)[position])}", row, position)
    return strings(table.texts(words, position), words.codes) if values is None else values


def refuse_totals(table: Table, X: NDArray[np.float64]) -> None:
    if len(X) < 3 or not any(map(_TOTAL.fullmatch, table.cells(-1))):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.nan_to_num(X[:-1], posinf=0, neginf=0).sum(axis=0)
    if (np.isclose(sums, X[-1], rtol=_TOTAL_TOLERANCE, atol=0) & (X[-1] != 0)).any():
        raise not_data(table, -1, "the last row holds totals, not data;")
