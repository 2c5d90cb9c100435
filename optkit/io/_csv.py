"""The reader of CSV and TSV files."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from optkit.io._cells import MISSING, tidy
from optkit.io._columns import feature_columns, find_column, require_column
from optkit.io._errors import DataFileError, FilePath
from optkit.io._header import find_header
from optkit.io._records import find_separator, first_lines, is_separator, records
from optkit.io._table import Table
from optkit.io._text import Block, read_blocks
from optkit.io._values import complete_labels, find_decimal_mark, numeric_columns, refuse_gaps, refuse_totals

_CODE_FENCE = re.compile(r"```\w*\s*")
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\s*')  # Excel's convention.


@dataclass(frozen=True)
class CsvOptions:
    """What a user can state about a file instead of having it detected. `read_csv` describes each."""

    header: bool | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip_lines: Collection[int] = ()
    quoting: bool | None = None

    def __post_init__(self) -> None:
        for name in "header", "quoting":
            if not isinstance(value := getattr(self, name), bool | None):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")
        if self.separator is not None and not is_separator(self.separator):
            raise ValueError(f"separator must be one punctuation mark, space or tab, not {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if isinstance(self.skip_lines, int) or any(line < 1 for line in self.skip_lines):
            raise ValueError(f"skip_lines must list line numbers, which start at 1, not {self.skip_lines!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(f"unknown encoding {self.encoding!r}") from None


def read_csv(
    path: FilePath,
    target: str | int | None = -1,
    *,
    columns: Sequence[str | int] | None = None,
    require_target: bool = True,
    text_labels: bool | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_lines: Collection[int] = (),
    quoting: bool | None = None,
) -> tuple[NDArray[np.float64], NDArray[Any] | None, list[str] | None]:
    """Read numeric features and labels from a CSV or TSV file. Needs the ``csv`` extra.

    Options that are left at None are detected from the file. For a table with text columns or missing values,
    use ``optkit train``, which encodes them.

    Parameters
    ----------
    path : str or path-like
        The file, plain or compressed with gzip, bzip2, xz or zip.
    target : str, int or None, default -1
        The column of labels: a name, or a position from 0 (from the end if negative). None reads no labels.
    columns : sequence of str or int, optional
        The feature columns, in the order wanted. Other columns are ignored, whatever they hold. By
        default, every column except the target is a feature.
    require_target : bool, default True
        If False, a target column that is absent or wholly empty gives ``y = None``. Use this for prediction.
    text_labels : bool, optional
        Whether labels are kept as text or read as numbers.
    header : bool, optional
        Whether a line names the columns.
    separator : str, optional
        The character between cells. Tab, semicolon, bar, comma and space are detected.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding, such as ``"cp1252"``, of a file that is neither UTF-8 nor UTF-16.
    skip_lines : collection of int, optional
        Lines to leave out, counted from 1 as in error messages.
    quoting : bool, optional
        Whether a quotation mark at the start of a cell encloses it. If False, such marks are ordinary text.

    Returns
    -------
    X : numpy.ndarray
        The features in float64. Each is rounded exactly as Python's ``float`` would round its text.
    y : numpy.ndarray or None
        The labels, in float64 or as strings.
    names : list of str or None
        The names of the columns of `X`, if the file has a header.

    Raises
    ------
    DataFileError
        If the file is wrong or ambiguous, for example if it has a missing value, text among the features or
        rows of unequal width. The message gives the file, the line, the column and the cause.

    Examples
    --------
    >>> X, y, names = read_csv("train.csv", "species")  # doctest: +SKIP
    >>> X_new, _, _ = read_csv("new.csv", None, columns=names)  # doctest: +SKIP
    """
    options = CsvOptions(header, separator, decimal, encoding, skip_lines, quoting)
    if columns is not None and (isinstance(columns, str) or not len(columns)):
        raise ValueError(f"columns must list at least one name or position, not {columns!r}")
    with closing(read_blocks(path, encoding, skip_lines)) as blocks:
        table = open_table(path, blocks, options, [target, *([] if columns is None else columns)])
    locate = require_column if require_target else find_column
    position = None if target is None else locate(table, target)
    features = feature_columns(table, columns, position)
    targets = [] if position is None else [position]
    numeric = features + ([] if text_labels else numeric_columns(table, targets))
    mark = decimal or find_decimal_mark(table, numeric) or "."
    X, words = table.read(features, targets, mark)
    refuse_gaps(table, X, features, mark)
    refuse_totals(table, X)
    y = None
    if position is not None and (require_target or not words[position].match(MISSING).all()):
        y = complete_labels(table, words[position], position, mark, text_labels)
    return X, y, [table.name(at) for at in features] if table.names else None


def open_table(
    path: FilePath,
    blocks: Iterable[Block],
    options: CsvOptions,
    wanted: Iterable[str | int | None],
    usual: CsvOptions = CsvOptions(),
    keep_blank: bool = False,
) -> Table:
    """Find the table in a file. A row with a name in `wanted` is its header, and `usual` resolves doubts."""
    blocks, wanted = list(blocks), list(wanted)
    number, line = next(iter(first_lines(blocks).items()), (0, ""))
    hinted = hint[1] if (hint := _SEPARATOR_HINT.fullmatch(line)) and is_separator(hint[1]) else None
    if hinted or _CODE_FENCE.fullmatch(line):
        blocks = [block.without([number]) for block in blocks]
    if blocks and blocks[-1].text[-100:].rstrip().endswith(b"```"):
        blocks[-1] = blocks[-1]._replace(text=re.sub(rb"(?m)^```\s*\Z", b"\n", blocks[-1].text))
    if not (lines := first_lines(blocks)):
        raise DataFileError(path, "the file has no data rows")

    names = {tidy(column).casefold() for column in wanted if isinstance(column, str)}
    uncommented = {number: line for number, line in lines.items() if not line.startswith("#")} or lines
    quoting = usual.quoting if options.quoting is None else options.quoting
    known = options.separator or hinted
    separator = known or find_separator(path, uncommented, usual.separator, names, quoting)
    # A spreadsheet that splits a semicolon-separated file at commas pads its lines with trailing commas.
    if separator == ";" and next(iter(uncommented.values())).endswith(",\n"):
        blocks = [block._replace(text=re.sub(rb"(?m)(?<!,),+$", b"", block.text)) for block in blocks]
    filled = (record for record in records(path, blocks, separator, quoting) if not record.is_empty)
    sample = list(islice(filled, len(lines)))
    width = max((len(record.cells) for record in sample), default=0)
    names |= {str(column) for column in wanted if isinstance(column, int) and column >= width}
    top = find_header(path, sample, options.header, usual.header, names)
    return Table(path, blocks, separator, quoting, top, keep_blank)
