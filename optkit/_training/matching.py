"""Converting a file, a data frame or rows of cells into the features that a model was trained on."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from optkit._training.cells import Cells
from optkit._training.dataset import decimal_mark
from optkit._training.encodings import Category, Encoding, Ignored, Number, assemble, is_plain
from optkit._training.formats import Format, exact_labels, find_format
from optkit._training.labels import read_labels
from optkit._training.schema import Dataset, Schema
from optkit._training.spelling import find_words
from optkit.io import _cells
from optkit.io._columns import Columns
from optkit.io._csv import CsvOptions, open_table
from optkit.io._errors import DataFileError, FilePath, warn
from optkit.io._libsvm import parse_libsvm
from optkit.io._table import Table
from optkit.io._text import Block, read_blocks
from optkit.io._values import refuse_gaps, refuse_totals

Purpose = Literal["predict", "predict and measure", "measure"]

# More names than this do not fit in a one-line message.
_NAMES_SHOWN = 5


def read_like(
    path: FilePath,
    schema: Schema,
    classes: NDArray[Any] | None = None,
    purpose: Purpose = "predict",
    *,
    format: Format | None = None,
    options: CsvOptions | None = None,
    day_first: bool | None = None,
) -> Dataset:
    """Read a file into the same features as a training file, whose labels were `classes`.

    Features that training never saw are left out, and a table may lack the target. When predicting, rows that
    hold only separators are kept, so that the predictions line up with the file's rows, and a fault in the
    target column is not an error.
    """
    options = options or CsvOptions()
    with closing(read_blocks(path, options.encoding, options.skip_lines)) as source:
        chosen, blocks = find_format(source, format, "csv" if schema.zero_based is None else "libsvm")
        if chosen == "libsvm":
            if not schema.is_plain:
                raise DataFileError(path, "this is a LIBSVM file, but the model needs a table's columns")
            X, numbers, _ = parse_libsvm(path, blocks, None, schema.zero_based)
            X.resize(X.shape[0], schema.n_features)
            y = exact_labels(path, numbers, options) if schema.text_labels else numbers
            return Dataset(X, y if (y.dtype.kind != "f") == schema.text_labels else None, schema)
        if schema.dialect.encoding and not options.encoding:
            blocks = iter(_decoded(list(blocks), schema.dialect.encoding))
        if schema.n_inputs - sum(isinstance(e, Ignored) for e in schema.encodings or ()) == 1:
            blocks, options = _as_one_column(blocks, schema, options)
        wanted = [schema.target_name, *(schema.feature_names or [])]
        table = open_table(path, blocks, options, wanted, schema.dialect, keep_blank=purpose != "measure")

    columns, target = _match(table, schema)
    targets = [] if target is None or purpose == "predict" else [target]
    numeric = [at for at, encoding in columns if type(encoding) is Number]
    marked = numeric + ([] if schema.text_labels else targets)
    decimal = options.decimal or decimal_mark(table, marked, schema.dialect) or "."
    cells = _read_cells(table, columns, targets, decimal, schema)
    refuse_totals(table, cells.matrix)
    X = _features(cells, columns, schema, day_first)
    texts = classes.tolist() if classes is not None and schema.text_labels else None
    return (
        _with_labels(Dataset(X, None, schema), cells, targets[0], texts, purpose)
        if targets
        else Dataset(X, None, schema)
    )


def read_in_memory(data: Any, schema: Schema) -> Any:
    """The features of a data frame, a matrix or a sequence of rows."""
    encodings = schema.encodings or [Number(math.nan)] * schema.n_features
    used = [slot for slot, encoding in enumerate(encodings) if not isinstance(encoding, Ignored)]
    if schema.feature_names and hasattr(data, "columns"):
        names = [str(column).strip() for column in data.columns]
        found = find_words((schema.feature_names[slot] for slot in used), names)
        if -1 in found:
            raise ValueError(f"the data frame has no column {schema.feature_names[used[found.index(-1)]]!r}")
        columns = list(data.columns)
        data = data[[columns[at] for at in found]]
    rows: Any = data if issparse(data) else np.asarray(data, np.float64 if schema.is_plain else object)
    if rows.ndim != 2 or rows.shape[1] not in (len(encodings), len(used)):
        raise ValueError(f"the data must have shape (rows, {len(encodings)}), not {rows.shape}")
    rows = rows if rows.shape[1] == len(used) else rows[:, used]
    if schema.is_plain:
        if issparse(rows) or not np.isnan(rows).any():
            return rows
        return np.where(np.isnan(rows), [e.fill for e in encodings if isinstance(e, Number)], rows)
    if not rows.shape[0]:
        return np.empty((0, schema.n_features))

    # Written as a table, the cells are read by the same rules as those of a file.
    text, names = io.StringIO(), schema.input_names
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(names[slot] for slot in used)
    writer.writerows(rows.toarray() if issparse(rows) else rows)
    block, options = Block(text.getvalue().encode(), 1), CsvOptions(header=True, separator=",", quoting=True)
    table = open_table("the data", [block], options, [names[slot] for slot in used], keep_blank=True)
    matched = [(at, encodings[slot]) for at, slot in enumerate(used)]
    return _features(_read_cells(table, matched, [], ".", schema), matched, schema, None)


def _match(table: Table, schema: Schema) -> tuple[list[tuple[int, Encoding]], int | None]:
    """Where the columns in use are, and the target: by name if both files have names, else by order."""
    encodings = schema.encodings or [Number(0.0)] * schema.n_features
    used = [slot for slot, encoding in enumerate(encodings) if not isinstance(encoding, Ignored)]
    if table.names and schema.feature_names:
        finder = Columns(table)
        target = finder.find(schema.target_name) if schema.target_name else None
        positions = finder.features([schema.feature_names[slot] for slot in used], target)
        return [(at, encodings[slot]) for at, slot in zip(positions, used, strict=True)], target

    # Without a header, a column may have no value in any row.
    expected = len(encodings)
    positions = list(table.positions if len(table.positions) >= expected else range(len(table.sample[0])))
    if len(positions) not in (expected, expected + 1):
        cause = f"found {len(positions)} columns, but expected {expected}, or one more with the target"
        raise DataFileError(table.path, cause)
    if schema.feature_names:
        warn(table.path, "there is no header, so the columns were taken in the order of the training file")
    target = None
    if len(positions) > expected:
        if schema.target_position is None:
            cause = (
                f"cannot tell which of {len(positions)} columns is the target, as training used a LIBSVM file"
            )
            raise DataFileError(table.path, f"{cause}; remove that column")
        target = positions.pop(schema.target_position)
    return [(positions[slot], encodings[slot]) for slot in used], target


def _decoded(blocks: list[Block], encoding: str) -> list[Block]:
    """The blocks of a file that is in the training file's code page, unless it is in Unicode."""
    if not all(_cells.is_utf8(block.text.decode(errors="surrogateescape")) for block in blocks):
        with suppress(UnicodeDecodeError):
            return [block._replace(text=block.text.decode(encoding).encode()) for block in blocks]
    return blocks


def _as_one_column(
    blocks: Iterator[Block], schema: Schema, options: CsvOptions
) -> tuple[Iterator[Block], CsvOptions]:
    """Prepare a file that may have only one column.

    In such a file a comma is not a separator, and an empty line between rows is a missing value.
    """
    lines = b"".join(block.text for block in blocks).rstrip().split(b"\n")
    first = next((at for at, line in enumerate(lines) if line.strip()), 0)
    start = [_cells.tidy(line.decode(errors="surrogateescape")).strip('"') for line in lines[first:][:100]]
    named = start[0].casefold() in {name.casefold() for name in schema.feature_names or ()}
    numbers = (_cells.number(cell, schema.dialect.decimal or ".") for cell in start if cell)
    if named or all(number is not None for number in numbers):
        options = replace(options, separator=options.separator or schema.dialect.separator)
        quoting = schema.dialect.quoting if options.quoting is None else options.quoting
        for at in range(first, len(lines)):
            if not lines[at].strip() and at + 1 not in options.skip_lines:
                lines[at] = b"NA" if quoting is False else b'""'
    return iter([Block(b"\n".join(lines) + b"\n", 1)]), options


def _read_cells(
    table: Table, columns: Sequence[tuple[int, Encoding]], targets: list[int], decimal: str, schema: Schema
) -> Cells:
    numeric = [at for at, encoding in columns if type(encoding) is Number and not encoding.unit]
    textual = sorted({at for at, _ in columns}.difference(numeric).union(targets))
    return Cells(table, numeric, textual, decimal, schema.missing)


def _features(
    cells: Cells, columns: Sequence[tuple[int, Encoding]], schema: Schema, day_first: bool | None
) -> Any:
    table = cells.table
    if blank := len(table.blank_lines):
        found = (
            f"{blank:,} of {len(table.lines):,} rows are empty, the first on line {min(table.blank_lines)}"
        )
        warn(table.path, f"{found}; each gets a prediction all the same, so that the others stay in step")
    if schema.encodings is None:
        cells.matrix[cells.blank_rows] = 0
        refuse_gaps(table, cells.matrix, [at for at, _ in columns], cells.decimal)
        return cells.matrix
    if cells.is_complete and all(is_plain(encoding) for _, encoding in columns):
        return cells.matrix

    blocks, unseen, filled = [], [], []
    for at, encoding in columns:
        assert not isinstance(encoding, Ignored)
        values = encoding.read(cells, at, day_first)
        blocks += encoding.blocks(values)
        if count := int(np.delete(np.isnan(values), cells.blank_rows).sum()):
            if isinstance(encoding, Category):
                unseen.append(f"{table.column(at)!r} ({count:,})")
            elif not encoding.indicator:
                filled.append(f"{table.column(at)!r} ({count:,})")
    for names, text in (
        (unseen, "categories that training did not see add nothing to the score"),
        (filled, "missing values, where training had none, were replaced by the training mean"),
    ):
        if names:
            more = ", ..." * (len(names) > _NAMES_SHOWN)
            warn(
                table.path, f"{text}; the columns and rows affected: {', '.join(names[:_NAMES_SHOWN])}{more}"
            )
    return assemble(blocks)


def _with_labels(
    data: Dataset, cells: Cells, target: int, classes: list[str] | None, purpose: Purpose
) -> Dataset:
    table = cells.table
    try:
        y, present = read_labels(cells, target, classes)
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
    return replace(data, y=y, labelled=None if present.all() else present) if len(y) else data
