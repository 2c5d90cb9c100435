"""The columns of a table as features and labels."""

import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.extras import require
from optkit.io import _cells
from optkit.io._errors import DataFileError, quote
from optkit.io._table import Table

Labels = NDArray[np.float64] | NDArray[np.str_]

# Rows go to pandas in batches of about this many characters: larger ones save calls and take more memory.
_BATCH_CHARACTERS = 1 << 23

_TOTAL = re.compile(r"\W*(grand |sub)?(total[es]?|sum|summe|somme|suma|gesamt|итого|合计|合計)\W*", re.I)
# A spreadsheet rounds the total and the terms separately.
_TOTAL_TOLERANCE = 1e-3


def read_values(
    table: Table, features: Sequence[int], target: int | None, decimal: str | None, text_labels: bool | None
) -> tuple[NDArray[np.float64], Labels | None]:
    """Return the columns at the given positions."""
    targets = [] if target is None else [target]
    decimal = decimal or _find_decimal_mark(table, features if text_labels else [*features, *targets])
    X = np.full((len(table.rows), len(features)), math.nan)
    labels: list[str] = []
    step = max(1, _BATCH_CHARACTERS * len(X) // sum(map(len, table.rows)))
    for start in range(0, len(X), step):
        rows = slice(start, start + step)
        frame = _parse(table, rows, [*features, *targets], decimal, as_text=targets)
        numeric = {at for at, dtype in frame.dtypes.items() if dtype.kind in "iufb"}
        columns = [column for column, at in enumerate(features) if at in numeric]
        X[rows, columns] = frame[[features[column] for column in columns]].to_numpy(np.float64)
        if target is not None:
            labels += frame[target].tolist()

        # What pandas did not take for finite numbers is read again from its text.
        if columns := np.flatnonzero(~np.isfinite(X[rows]).all(axis=0)).tolist():
            positions = [features[column] for column in columns]
            frame = _parse(table, rows, positions, decimal, as_text=positions)
            for column, at in zip(columns, positions, strict=True):
                X[rows, column] = _numbers(table, frame[at].tolist(), start, at, decimal)
    _refuse_totals(table, X)
    return X, None if target is None else _labels(table, labels, target, decimal, text_labels)


def _parse(table: Table, rows: slice, positions: list[int], decimal: str, as_text: list[int]) -> Any:
    pandas = require("pandas", "csv", "Reading CSV and TSV files")
    # Before 3.1 the default conversion can be wrong in the last digit. Since then the option is deprecated.
    version = tuple(map(int, pandas.__version__.split(".")[:2]))
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        return pandas.read_csv(
            # The leading empty line keeps pandas from taking the first character for a byte-order mark.
            io.BytesIO("".join(["\n", *table.rows[rows]]).encode(errors="surrogateescape")),
            sep=table.separator,
            decimal=decimal,
            header=None,
            usecols=sorted(set(positions)),
            dtype=dict.fromkeys(as_text, object),
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
            encoding_errors="surrogateescape",
            **exact,
        )
    except (OverflowError, ValueError) as error:
        # Guessing a type fails on an integer beyond float64 and, with Arrow strings, on undecoded bytes.
        if as_text != positions:
            return _parse(table, rows, positions, decimal, as_text=positions)
        raise DataFileError(table.path, f"the table is malformed ({str(error).strip()})") from error


def _find_decimal_mark(table: Table, positions: Sequence[int]) -> str:
    """Return the mark of the first number that can be read in only one way."""
    separator = table.separator
    doubt = None
    for row, text in enumerate(table.rows):
        may_have_comma = '"' in text if separator == "," else "," in text
        if not (may_have_comma or "." in text):
            continue
        cells = table.cells(row)
        for at in [at for at in positions if "." in cells[at] or "," in cells[at]]:
            with_point, with_comma = _cells.number(cells[at], "."), _cells.number(cells[at], ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            # 1.234 is plain enough, except where semicolons point to a locale with decimal commas.
            if with_point != with_comma and ("," in cells[at] or separator == ";"):
                doubt = doubt or (cells[at], row, at)
            elif with_point != with_comma and separator == ",":
                return "."
    if doubt:
        cell, row, at = doubt
        cause = f"{quote(cell)} may have a decimal mark or a thousands mark; set decimal to '.' or ','"
        raise table.error(cause, row, at)
    return "."


def _numbers(table: Table, cells: list[str], first_row: int, position: int, decimal: str) -> list[float]:
    values = []
    for row, cell in enumerate(cells, first_row):
        value = _cells.feature_value(cell, decimal)
        if value is None or math.isinf(value):
            if any(map(_cells.is_number, cells)) and not any(map(_cells.is_number, table.cells(row))):
                cause = (
                    "the row has no numbers; if it holds units or a note, remove it or list it in skip_lines"
                )
                raise table.error(cause, row)
            raise table.error(_why_not_a_number(cell, cells, decimal), row, position)
        values.append(value)
    return values


def _labels(table: Table, cells: list[str], position: int, decimal: str, as_text: bool | None) -> Labels:
    first_rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        first_rows.setdefault(cell, row)
    values = {cell: _cells.number(cell, decimal) for cell in first_rows}
    words = [cell for cell, value in values.items() if value is None or math.isinf(value)]

    for cell in words:
        if not cell.strip() or (_cells.is_missing(cell) and not as_text):
            raise table.error(f"missing label {quote(cell)}", first_rows[cell], position)
    # Numbers under the other decimal mark must not pass for the names of classes.
    if words and (as_text is False or (as_text is None and any(map(_is_numeral, values)))):
        cause = _why_not_a_number(words[0], values, decimal)
        if as_text is None:
            cause += "; set text_labels if the labels are names of classes"
        raise table.error(cause, first_rows[words[0]], position)
    if as_text is None:
        # Leading zeros mark a code such as 007, which would not survive as a number.
        as_text = bool(words) or any(re.fullmatch(r"0\d+", cell.strip()) for cell in values)
    if not as_text:
        return np.array([values[cell] for cell in cells], np.float64)
    names = {cell: table.label(cell, row, position) for cell, row in first_rows.items()}
    return np.array([names[cell] for cell in cells], np.str_)


def _is_numeral(cell: str) -> bool:
    return any(_cells.number(cell, decimal) is not None for decimal in ".,")


def _why_not_a_number(cell: str, column: Iterable[str], decimal: str) -> str:
    if _cells.number(cell, decimal) is not None or re.fullmatch(r"[-+]?inf(inity)?", cell.strip().lower()):
        return f"{quote(cell)} is not a finite number"
    if _cells.is_missing_number(cell):
        return f"missing value {quote(cell)}" if cell.strip() else "missing value: the cell is empty"
    if _is_numeral(cell):
        return f"{quote(cell)} is not a number with {decimal!r} as the decimal mark"
    if not any(map(_cells.is_number, column)):
        return f"the column holds text such as {quote(cell)}; encode it as numbers or leave it out"
    return f"{quote(cell)} is not a number"


def _refuse_totals(table: Table, X: NDArray[np.float64]) -> None:
    if len(X) < 3 or not any(map(_TOTAL.fullmatch, table.cells(-1))):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.isclose(X[:-1].sum(axis=0), X[-1], rtol=_TOTAL_TOLERANCE, atol=0)
    if (sums & (X[-1] != 0)).any():
        raise table.error("the last row holds totals, not data; remove it or list it in skip_lines", -1)
