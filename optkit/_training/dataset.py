"""Reading a training file of either format, and learning its schema."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from optkit._training.cells import Cells
from optkit._training.choices import NO_CHOICES, Choices
from optkit._training.encodings import ON_REQUEST, Encoding, Ignored, Number, assemble, is_plain
from optkit._training.formats import exact_labels, find_format
from optkit._training.guessing import is_numeric_identifier, learn
from optkit._training.labels import Labels, learn_labels, target_unit
from optkit._training.schema import Dataset, Schema
from optkit._training.spelling import without_unit
from optkit.io._columns import feature_columns, find_column, require_column
from optkit.io._csv import CsvOptions, open_table
from optkit.io._errors import DataFileError, FilePath, listed, quote, warn
from optkit.io._libsvm import parse_libsvm
from optkit.io._table import Table
from optkit.io._text import read_blocks
from optkit.io._values import Mark, find_decimal_mark, numeric_columns, refuse_totals


def read_dataset(path: FilePath, choices: Choices = NO_CHOICES) -> Dataset:
    """Read a training file. A table's target is by default its last column."""
    named = [choices.target, *(choices.columns or []), *(column for column, _ in choices.kinds)]
    about_columns = named != [None] or choices.missing or choices.date_order
    with closing(read_blocks(path, choices.encoding, choices.skip_lines)) as source:
        chosen, blocks = find_format(source, choices.format, "csv" if about_columns else "libsvm")
        if chosen == "csv":
            return _learn_table(open_table(path, blocks, choices, named), choices)
        if about_columns:
            raise DataFileError(path, "this is a LIBSVM file, so its columns cannot be chosen")
        zero_based = None if choices.index_base is None else choices.index_base == 0
        X, numbers, zero_based = parse_libsvm(path, blocks, None, zero_based)
    y = exact_labels(path, numbers, choices)
    schema = Schema(n_features=X.shape[1], zero_based=zero_based, text_labels=y.dtype.kind != "f")
    return Dataset(X, schema, y)


def decimal_mark(table: Table, positions: Sequence[int], usual: CsvOptions) -> Mark | None:
    """The decimal mark of the columns that hold numbers, with or without a unit."""
    # An earlier file's decimal mark is trusted less if this file has a different separator.
    trusted = usual.separator == table.separator or len(table.positions) == 1
    numeric = numeric_columns(table, positions, without_unit)
    return find_decimal_mark(table, numeric, usual.decimal, trusted, without_unit)


def _learn_table(table: Table, choices: Choices) -> Dataset:
    target = require_column(table, -1 if choices.target is None else choices.target)
    if isinstance(choices.target, int):
        named = find_column(table, str(choices.target))
        if named is not None and named != target:
            taken = f"--target {choices.target} was taken as a position, the column {table.column(target)!r}"
            warn(table.path, f"{taken}; the column of that name has position {table.positions.index(named)}")
    features = feature_columns(table, choices.columns, target)
    kinds = _kinds(table, choices, features)
    used = [at for at in features if kinds.get(at) != Ignored.kind]
    may_be_numbers = [at for at in used if kinds.get(at, Number.kind) == Number.kind]
    unit = "" if choices.text_labels else target_unit([row[target] for row in table.sample])
    numeric_target = [target] if unit else [] if choices.text_labels else numeric_columns(table, [target])
    decimal = choices.decimal or decimal_mark(table, may_be_numbers + numeric_target, CsvOptions())
    numeric = numeric_columns(table, may_be_numbers)
    textual = sorted({*used, target}.difference(numeric))
    cells = Cells(table, numeric, textual, decimal or ".", choices)
    refuse_totals(table, cells.matrix)
    labels = learn_labels(cells, target, choices.text_labels, unit)
    _leave_out_unlabelled(cells, target, labels)

    encodings, X = _encode(cells, features, kinds, numeric == used)
    dialect = CsvOptions(bool(table.names), table.separator, decimal, choices.encoding)
    schema = Schema(
        n_features=X.shape[1],
        feature_names=[table.name(at) for at in features] if table.names else None,
        target_name=table.name(target) if table.names else None,
        target_position=sum(at < target for at in features),
        text_labels=labels.y.dtype.kind != "f",
        encodings=encodings,
        dialect=replace(dialect, quoting=choices.quoting),
        missing=tuple(choices.missing),
    )
    return Dataset(X, schema, labels.y)


def _kinds(table: Table, choices: Choices, features: Sequence[int]) -> dict[int, str]:
    kinds = dict[int, str]()
    for column, kind in choices.kinds:
        name = table.column(at := require_column(table, column))
        if at not in features:
            cause = f"column {name!r} is not among the features; for a target, see --text-labels and --loss"
            raise DataFileError(table.path, cause)
        if kinds.setdefault(at, kind) != kind:
            raise DataFileError(table.path, f"column {name!r} cannot be both {kinds[at]} and {kind}")
    return kinds


def _leave_out_unlabelled(cells: Cells, target: int, labels: Labels) -> None:
    if labels.present.all():
        return
    table, words, gaps = cells.table, cells.words[target], np.flatnonzero(~labels.present)
    if not labels.present.any():
        raise DataFileError(table.path, "the target has no values", column=table.column(target))
    cell = quote(words.pick(words.codes[gaps[:1]])[0].strip())
    found = f"has no label in {len(gaps):,} of {len(table.lines):,} rows, which were left out"
    cells.warn(target, f"{found}; the first is {cell} on line {table.lines[gaps[0]]}")
    cells.keep(labels.present)


def _encode(
    cells: Cells, features: Sequence[int], kinds: Mapping[int, str], all_in_matrix: bool
) -> tuple[list[Encoding], Any]:
    table, X = cells.table, cells.matrix
    if all_in_matrix and cells.is_complete and X.size:  # This spares a copy of the numbers.
        means = iter((np.full(len(X), 1 / len(X)) @ X).tolist())
        return [ON_REQUEST if kinds.get(at) == Ignored.kind else Number(next(means)) for at in features], X

    learned = {at: learn(cells, at, kinds.get(at)) for at in features}
    # A table of nothing but numbers is taken as it is.
    if not all(is_plain(encoding) for encoding, _ in learned.values()):
        for at, (encoding, values) in learned.items():
            if at not in kinds and is_plain(encoding) and is_numeric_identifier(table.column(at), values):
                learned[at] = Ignored("identifier"), None
    blocks, reasons = [], []
    for at in features:
        encoding, values = learned[at]
        if isinstance(encoding, Ignored):
            reasons.append(f"{table.column(at)!r}: {encoding.reason}")
        else:
            blocks += encoding.blocks(values)
    if not blocks:
        cause = f"every column but the target is left out ({listed(reasons, 3)})"
        raise DataFileError(table.path, f"{cause}; --categorical or --numeric keeps a column")
    return [learned[at][0] for at in features], assemble(blocks)
