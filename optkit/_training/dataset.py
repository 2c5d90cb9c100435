"""Reading a training file of either format, and learning its schema."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from optkit._training.cells import Cells
from optkit._training.encodings import Encoding, Ignored, Number, assemble, is_plain
from optkit._training.guessing import Learned, is_numeric_identifier, learn
from optkit._training.labels import EXACT_INTEGERS, Labels, are_long_codes, learn_labels
from optkit._training.schema import ON_REQUEST, Dataset, Schema
from optkit._training.spelling import without_unit
from optkit.io._columns import Columns
from optkit.io._csv import CsvOptions, open_table
from optkit.io._errors import DataFileError, FilePath, quote, warn
from optkit.io._libsvm import is_libsvm, parse_libsvm
from optkit.io._table import Table
from optkit.io._text import Block, read_blocks
from optkit.io._values import find_decimal_mark, numeric_columns, refuse_totals
from optkit.io._words import strings

Format = Literal["libsvm", "csv"]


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


def find_format(
    blocks: Iterator[Block], given: Format | None, if_one_column: Format
) -> tuple[Format, Iterator[Block]]:
    if given:
        return given, blocks
    verdict, blocks = is_libsvm(blocks)
    return if_one_column if verdict is None else "libsvm" if verdict else "csv", blocks


def exact_labels(path: FilePath, y: NDArray[np.float64], options: CsvOptions) -> NDArray[Any]:
    """The labels of a LIBSVM file, as text if they are classes whose digits float64 cannot hold."""
    if abs(y).max() < EXACT_INTEGERS:
        return y
    if not os.path.isfile(path):
        warn(path, "labels beyond 2^53 keep all their digits only when read from a file, not from a pipe")
        return y
    blocks = read_blocks(path, options.encoding, options.skip_lines)
    lines = (line.partition(b"#")[0].decode().split() for block in blocks for line in block.text.split(b"\n"))
    texts = [tokens[0] for tokens in lines if tokens]
    return strings(texts) if are_long_codes(list(set(texts)), len(texts)) else y


def decimal_mark(table: Table, positions: Sequence[int], usual: CsvOptions) -> str | None:
    """The mark of the columns that hold numbers: of the bare ones if they tell, else of those with units."""
    # An earlier file's mark counts for less beside another separator.
    trusted = usual.separator == table.separator or len(table.positions) == 1
    bare = numeric_columns(table, positions)
    with_units = numeric_columns(table, sorted(set(positions).difference(bare)), without_unit)
    return find_decimal_mark(table, bare + with_units, usual.decimal, trusted, without_unit)


def _learn_table(table: Table, choices: Choices, options: CsvOptions) -> Dataset:
    finder = Columns(table)
    target = finder.require(-1 if choices.target is None else choices.target)
    features = finder.features(choices.columns, target)
    kinds = _kinds(table, choices, features)
    used = [at for at in features if kinds.get(at) != Ignored.kind]
    may_be_numbers = [at for at in used if kinds.get(at, Number.kind) == Number.kind]
    numeric_target = [] if options.text_labels else numeric_columns(table, [target])
    decimal = options.decimal or decimal_mark(table, may_be_numbers + numeric_target, CsvOptions())
    numeric = numeric_columns(table, may_be_numbers)
    textual = sorted({*used, target}.difference(numeric))
    cells = Cells(table, numeric, textual, decimal or ".", choices.missing)
    refuse_totals(table, cells.matrix)
    labels = learn_labels(cells, target, options.text_labels)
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
    schema = Schema(
        n_features=X.shape[1],
        feature_names=[table.name(at) for at in features] if table.names else None,
        target_name=table.name(target) if table.names else None,
        target_position=sum(at < target for at in features),
        text_labels=labels.y.dtype.kind != "f",
        encodings=encodings,
        dialect=CsvOptions(header=bool(table.names), separator=table.separator, encoding=options.encoding),
        missing=tuple(choices.missing),
    )
    return Dataset(X, labels.y, replace(schema, dialect=replace(schema.dialect, decimal=decimal)))  # type: ignore[arg-type]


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
