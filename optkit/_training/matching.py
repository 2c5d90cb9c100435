"""Converting a file, a data frame or rows of cells into the features that a model was trained on."""

import csv
import io
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from optkit._training.cells import Cells, missing_numbers
from optkit._training.choices import NO_CHOICES, Choices
from optkit._training.dataset import decimal_mark
from optkit._training.encodings import Category, Number, assemble, is_plain
from optkit._training.formats import exact_labels, find_format
from optkit._training.labels import read_labels
from optkit._training.schema import Dataset, Schema
from optkit._training.spelling import find_words
from optkit.io import _cells
from optkit.io._columns import feature_columns, find_column
from optkit.io._csv import open_table
from optkit.io._errors import DataFileError, FilePath, listed, warn
from optkit.io._libsvm import parse_libsvm
from optkit.io._table import Table
from optkit.io._text import Block, read_blocks
from optkit.io._values import refuse_gaps, refuse_totals

Purpose = Literal["predict", "predict and measure", "measure"]


def read_like(
    path: FilePath,
    schema: Schema,
    classes: NDArray[Any] | None = None,
    purpose: Purpose = "predict",
    choices: Choices = NO_CHOICES,
) -> Dataset:
    """Read a file into the same features as a training file, whose labels were `classes`.

    Features that training never saw are left out, and a table may lack the target. When predicting, rows that
    hold only separators are kept, so that the predictions line up with the file's rows, and a fault in the
    target column is not an error.
    """
    with closing(read_blocks(path, choices.encoding, choices.skip_lines)) as source:
        chosen, blocks = find_format(source, choices.format, "csv" if schema.zero_based is None else "libsvm")
        if chosen == "libsvm":
            if not schema.is_plain:
                raise DataFileError(path, "this is a LIBSVM file, but the model needs a table's columns")
            X, numbers, _ = parse_libsvm(path, blocks, None, schema.zero_based)
            X.resize(X.shape[0], schema.n_features)
            y = exact_labels(path, numbers, choices) if schema.text_labels else numbers
            is_alike = (y.dtype.kind != "f") == schema.text_labels
            return Dataset(X, schema, y) if is_alike else Dataset(X, schema)
        text = list(blocks)
    if schema.dialect.encoding and not choices.encoding:
        text = _decoded(text, schema.dialect.encoding)
    if len(schema.used) == 1:
        text, choices = _as_one_column(text, schema, choices)
    wanted = [schema.target_name, *(schema.feature_names or [])]
    table = open_table(path, text, choices, wanted, schema.dialect, keep_blank=purpose != "measure")

    positions, target = _match(table, schema)
    targets = [] if target is None or purpose == "predict" else [target]
    numeric = [at for at, e in zip(positions, schema.used_encodings, strict=True) if type(e) is Number]
    marked = numeric + ([] if schema.text_labels else targets)
    decimal = choices.decimal or decimal_mark(table, marked, schema.dialect) or "."
    cells = _read_cells(table, positions, targets, decimal, schema, choices)
    refuse_totals(table, cells.matrix)
    data = Dataset(_features(cells, positions, schema), schema)
    return _with_labels(data, cells, targets[0], classes, purpose) if targets else data


def read_in_memory(data: Any, schema: Schema) -> Any:
    """The features of a data frame, a matrix or a sequence of rows."""
    used = schema.used
    if schema.feature_names and hasattr(data, "columns"):
        columns, names = list(data.columns), schema.used_names
        found = find_words(names, [str(column).strip() for column in columns])
        if -1 in found:
            raise ValueError(f"the data frame has no column {names[found.index(-1)]!r}")
        data = data[[columns[at] for at in found]]
    rows = _as_matrix(data, np.float64 if schema.is_plain else object)
    if rows.ndim != 2 or rows.shape[1] not in (schema.n_inputs, len(used)):
        raise ValueError(f"the data must have shape (rows, {schema.n_inputs}), not {rows.shape}")
    rows = rows if rows.shape[1] == len(used) else rows[:, used]
    if schema.is_plain and issparse(rows):
        return rows
    if schema.is_plain and rows.dtype != object:
        gaps = np.isnan(rows) | np.isin(rows, missing_numbers(schema.missing, schema.dialect.decimal or "."))
        fills = (encoding.fill for encoding in schema.used_encodings if isinstance(encoding, Number))
        return np.where(gaps, list(fills), rows) if gaps.any() else rows
    if not rows.shape[0]:
        return np.empty((0, schema.n_features))

    # Written as a table, the cells are read by the same rules as those of a file.
    text, names = io.StringIO(), schema.used_names
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(names)
    writer.writerows(rows.toarray() if issparse(rows) else rows)
    block, choices = Block(text.getvalue().encode(), 1), Choices(header=True, separator=",", quoting=True)
    table, positions = open_table("the data", [block], choices, names, keep_blank=True), range(len(used))
    return _features(_read_cells(table, positions, [], ".", schema, choices), positions, schema)


def _as_matrix(data: Any, dtype: type) -> Any:
    """A CSR matrix, or an array: of this type, or of objects if some cells are words."""
    try:
        return data.tocsr() if issparse(data) else np.asarray(data, dtype)
    except (TypeError, ValueError):
        return np.asarray(data, object)


def _match(table: Table, schema: Schema) -> tuple[list[int], int | None]:
    """Where the columns in use are, and the target: by name if both files have names, else by order."""
    if table.names and schema.feature_names:
        target = find_column(table, schema.target_name) if schema.target_name else None
        return feature_columns(table, schema.used_names, target), target

    # Without a header, a column may have no value in any row.
    expected = schema.n_inputs
    positions = list(table.positions if len(table.positions) >= expected else range(len(table.sample[0])))
    if len(positions) not in (expected, expected + 1):
        cause = f"found {len(positions)} columns, but expected {expected}, or one more with the target"
        raise DataFileError(table.path, cause)
    if schema.feature_names:
        warn(table.path, "there is no header, so the columns were taken in the order of the training file")
    target = None
    if len(positions) > expected:
        if schema.target_position is None:
            cause = f"cannot tell which of {len(positions)} columns is the target"
            raise DataFileError(table.path, f"{cause}, as training used a LIBSVM file; remove that column")
        target = positions.pop(schema.target_position)
    return [positions[slot] for slot in schema.used], target


def _decoded(blocks: list[Block], encoding: str) -> list[Block]:
    """The blocks of a file that is in the training file's code page, unless it is in Unicode."""
    if not all(_cells.is_utf8(block.text.decode(errors="surrogateescape")) for block in blocks):
        with suppress(UnicodeDecodeError):
            return [block._replace(text=block.text.decode(encoding).encode()) for block in blocks]
    return blocks


def _as_one_column(blocks: list[Block], schema: Schema, choices: Choices) -> tuple[list[Block], Choices]:
    """Prepare a file that may have only one column.

    In such a file a comma is not a separator, and an empty line between rows is a missing value.
    """
    lines = b"".join(block.text for block in blocks).rstrip().split(b"\n")
    first = next((at for at, line in enumerate(lines) if line.strip()), 0)
    start = [_cells.tidy(line.decode(errors="surrogateescape")).strip('"') for line in lines[first:][:100]]
    named = start[0].casefold() in {name.casefold() for name in schema.feature_names or ()}
    numbers = (_cells.number(cell, schema.dialect.decimal or ".") for cell in start if cell)
    if named or all(number is not None for number in numbers):
        choices = replace(choices, separator=choices.separator or schema.dialect.separator)
        quoting = schema.dialect.quoting if choices.quoting is None else choices.quoting
        for at in range(first, len(lines)):
            if not lines[at].strip() and at + 1 not in choices.skip_lines:
                lines[at] = b"NA" if quoting is False else b'""'
    return [Block(b"\n".join(lines) + b"\n", 1)], choices


def _read_cells(
    table: Table, positions: Sequence[int], targets: list[int], decimal: str, schema: Schema, choices: Choices
) -> Cells:
    columns = zip(positions, schema.used_encodings, strict=True)
    numeric = [at for at, encoding in columns if type(encoding) is Number and not encoding.unit]
    textual = sorted(set(positions).difference(numeric).union(targets))
    return Cells(table, numeric, textual, decimal, replace(choices, missing=schema.missing))


def _features(cells: Cells, positions: Sequence[int], schema: Schema) -> Any:
    table, blank = cells.table, cells.table.blank_lines
    if blank:
        found = f"{len(blank):,} of {len(table.lines):,} rows are empty, the first on line {min(blank)}"
        warn(table.path, f"{found}; each gets a prediction all the same, so that the others stay in step")
    if schema.encodings is None:
        cells.matrix[cells.blank_rows] = 0
        refuse_gaps(table, cells.matrix, positions, cells.decimal)
        return cells.matrix
    if cells.is_complete and all(map(is_plain, schema.used_encodings)):
        return cells.matrix

    blocks, unseen, filled = [], [], []
    for at, encoding in zip(positions, schema.used_encodings, strict=True):
        values = encoding.read(cells, at)
        blocks += encoding.blocks(values)
        if count := int(np.delete(np.isnan(values), cells.blank_rows).sum()):
            if isinstance(encoding, Category):
                unseen.append(f"{table.column(at)!r} ({count:,})")
            elif not encoding.indicator:
                filled.append(f"{table.column(at)!r} ({count:,})")
    if unseen:
        found = "categories that training did not see add nothing to the score"
        warn(table.path, f"{found}; the columns and rows affected: {listed(unseen)}")
    if filled:
        found = "missing values, where training had none, were replaced by the training mean"
        warn(table.path, f"{found}; the columns and rows affected: {listed(filled)}")
    return assemble(blocks)


def _with_labels(data: Dataset, cells: Cells, target: int, classes: Any, purpose: Purpose) -> Dataset:
    table = cells.table
    try:
        y, present = read_labels(cells, target, classes.tolist() if data.schema.text_labels else None)
    except DataFileError as fault:
        if purpose == "measure":
            raise
        warn(table.path, f"the target was left out because of line {fault.line}: {fault.cause}")
        return data
    gaps = np.setdiff1d(np.flatnonzero(~present), cells.blank_rows)
    if len(gaps) and len(y):
        found = f"has no label in {len(gaps):,} of {len(table.lines):,} rows"
        found += f", the first on line {table.lines[gaps[0]]}"
        # A few labels in a file to predict are likelier to be placeholders than a test set.
        if purpose != "measure" and len(gaps) >= len(y):
            cells.warn(target, f"{found}, so it was left out")
            return data
        cells.warn(target, f"{found}; those rows are not measured")
    return data._replace(y=y, labelled=None if present.all() else present)
