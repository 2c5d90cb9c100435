"""Reading a training file of either format, and learning its schema."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from optkit._training.cells import Cells
from optkit._training.encodings import Encoding, Ignored, Number, assemble, is_plain
from optkit._training.formats import Format, exact_labels, find_format
from optkit._training.guessing import Learned, is_numeric_identifier, learn
from optkit._training.labels import Labels, learn_labels, target_unit
from optkit._training.schema import ON_REQUEST, Dataset, Schema
from optkit._training.spelling import without_unit
from optkit.io._columns import Columns
from optkit.io._csv import CsvOptions, open_table
from optkit.io._errors import DataFileError, FilePath, quote, warn
from optkit.io._libsvm import parse_libsvm
from optkit.io._table import Table
from optkit.io._text import read_blocks
from optkit.io._values import Mark, find_decimal_mark, numeric_columns, refuse_totals


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user said about the columns of a table. Each column is a name or a position."""

    target: str | int | None = None
    columns: Sequence[str | int] | None = None
    kinds: Sequence[tuple[str | int, str]] = field(default_factory=tuple)
    """Columns, each with the kind of encoding that it is to have."""
    missing: Sequence[str] = ()
    day_first: bool | None = None


def read_dataset(
    path: FilePath,
    choices: Choices | None = None,
    *,
    zero_based: bool | None = None,
    format: Format | None = None,
    options: CsvOptions | None = None,
) -> Dataset:
    """Read a training file. A table's target is by default its last column."""
    choices, options = choices or Choices(), options or CsvOptions()
    with closing(read_blocks(path, options.encoding, options.skip_lines)) as source:
        chosen, blocks = find_format(source, format, "libsvm" if choices == Choices() else "csv")
        if chosen == "libsvm":
            if choices != Choices():
                raise DataFileError(path, "this is a LIBSVM file, so its columns cannot be chosen")
            X, y, zero_based = parse_libsvm(path, blocks, None, zero_based)
            y = exact_labels(path, y, options)
            schema = Schema(n_features=X.shape[1], zero_based=zero_based, text_labels=y.dtype.kind != "f")
            return Dataset(X, y, schema)
        wanted = [choices.target, *(choices.columns or []), *(column for column, _ in choices.kinds)]
        return _learn_table(open_table(path, blocks, options, wanted), choices, options)


def decimal_mark(table: Table, positions: Sequence[int], usual: CsvOptions) -> Mark | None:
    """The decimal mark of the columns that hold numbers, with or without a unit."""
    # An earlier file's decimal mark is trusted less if this file has a different separator.
    trusted = usual.separator == table.separator or len(table.positions) == 1
    numeric = numeric_columns(table, positions, without_unit)
    return find_decimal_mark(table, numeric, usual.decimal, trusted, without_unit)


def _learn_table(table: Table, choices: Choices, options: CsvOptions) -> Dataset:
    finder = Columns(table)
    target = finder.require(-1 if choices.target is None else choices.target)
    if isinstance(choices.target, int):
        named = finder.find(str(choices.target))
        if named is not None and named != target:
            taken = f"--target {choices.target} was taken as a position, the column {table.column(target)!r}"
            warn(table.path, f"{taken}; the column of that name has position {table.positions.index(named)}")
    features = finder.features(choices.columns, target)
    kinds = _kinds(table, choices, features)
    used = [at for at in features if kinds.get(at) != Ignored.kind]
    may_be_numbers = [at for at in used if kinds.get(at, Number.kind) == Number.kind]
    unit = "" if options.text_labels else target_unit([row[target] for row in table.sample])
    numeric_target = [target] if unit else [] if options.text_labels else numeric_columns(table, [target])
    decimal = options.decimal or decimal_mark(table, may_be_numbers + numeric_target, CsvOptions())
    numeric = numeric_columns(table, may_be_numbers)
    textual = sorted({*used, target}.difference(numeric))
    cells = Cells(table, numeric, textual, decimal or ".", choices.missing)
    refuse_totals(table, cells.matrix)
    labels = learn_labels(cells, target, options.text_labels, unit)
    leave_out_unlabelled(cells, target, labels)

    if cells.is_complete and numeric == used:
        means = iter((np.full(len(cells.matrix), 1 / len(cells.matrix)) @ cells.matrix).tolist())
        encodings: list[Encoding] = [
            ON_REQUEST if kinds.get(at) == Ignored.kind else Number(next(means)) for at in features
        ]
        X = cells.matrix
    else:
        encodings, X = _encode(cells, features, kinds, choices.day_first)
    if X is None or not X.shape[1]:
        reasons = [
            f"{table.column(at)!r}: {e.reason}"
            for at, e in zip(features, encodings, strict=True)
            if isinstance(e, Ignored)
        ]
        cause = f"every column but the target is left out ({'; '.join(reasons[:3])})"
        raise DataFileError(table.path, f"{cause}; --categorical or --numeric keeps a column")
    dialect = CsvOptions(bool(table.names), table.separator, decimal, options.encoding)
    schema = Schema(
        n_features=X.shape[1],
        feature_names=[table.name(at) for at in features] if table.names else None,
        target_name=table.name(target) if table.names else None,
        target_position=sum(at < target for at in features),
        text_labels=labels.y.dtype.kind != "f",
        encodings=encodings,
        dialect=replace(dialect, quoting=options.quoting),
        missing=tuple(choices.missing),
    )
    return Dataset(X, labels.y, schema)


def _kinds(table: Table, choices: Choices, features: Sequence[int]) -> dict[int, str]:
    finder, kinds = Columns(table), dict[int, str]()
    for column, kind in choices.kinds:
        at = finder.require(column)
        if at not in features:
            cause = "is not among the features; for a target, see --text-labels and --loss"
        elif kinds.setdefault(at, kind) != kind:
            cause = f"cannot be both {kinds[at]} and {kind}"
        else:
            continue
        raise DataFileError(table.path, f"column {table.column(at)!r} {cause}")
    return kinds


def leave_out_unlabelled(cells: Cells, target: int, labels: Labels) -> None:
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
    cells: Cells, features: Sequence[int], kinds: Mapping[int, str], day_first: bool | None
) -> tuple[list[Encoding], Any]:
    learned: list[Learned] = [
        (ON_REQUEST, None) if kinds.get(at) == Ignored.kind else learn(cells, at, kinds.get(at), day_first)
        for at in features
    ]
    # A table of nothing but numbers is taken as it is.
    if not all(is_plain(encoding) or encoding == ON_REQUEST for encoding, _ in learned):
        for slot, (at, (encoding, values)) in enumerate(zip(features, learned, strict=True)):
            if (
                at not in kinds
                and is_plain(encoding)
                and is_numeric_identifier(cells.table.column(at), values)
            ):
                learned[slot] = Ignored("identifier"), None
    blocks = [block for encoding, values in learned for block in encoding.blocks(values)]
    return [encoding for encoding, _ in learned], assemble(blocks) if blocks else None
