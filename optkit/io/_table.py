"""A delimited file as a rectangle of cells that know their lines and column names."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit.io import _cells
from optkit.io._errors import DataFileError, option, quote, warn
from optkit.io._records import DelimitedText, Record
from optkit.io._threads import map_ahead
from optkit.io._words import Words, arrow, plain_number

# Rows go to Arrow in batches of this size: larger ones save calls, smaller ones stay in cache.
_BATCH_BYTES = 1 << 20
# Arrow's time and memory for each column of a batch call for larger batches, one at a time, in a wide table.
_BYTES_PER_COLUMN, _MOST_COLUMNS_ON_THREADS = 2_000, 5_000
# A line that starts with this many blanks and separators is handed to the slower test of emptiness.
_BLANKS_SCANNED = 32
# The commonest missing values, which Arrow can then read without help.
_NULLS = [space + word for word in ("", "NA", "N/A", "n/a", "?", "null", "NULL") for space in ("", " ")]


class Table:
    """The data rows of a file.

    Attributes
    ----------
    lines
        The line on which each row starts.
    blank_rows
        The rows that hold only separators. There are none unless `keep_blank` is true.
    positions
        Where the columns are, leaving out those with neither a name nor a value.
    names
        The name at every position, or None without a header.
    sample
        The cells of the first rows.
    """

    def __init__(
        self, text: DelimitedText, header: Record | None, sample: list[Record], start: int, keep_blank: bool
    ) -> None:
        self.path, self.separator = text.path, text.separator
        self.names = [_cells.tidy(cell) for cell in header.cells] if header else None
        self._text, self._header, self._model = text, header, header or sample[0]
        self._warned_of_code_page = False
        filled = [at for at, cell in enumerate(self._model.cells) if cell.strip()]
        self._width, self._least_width = len(self._model.cells), filled[-1] + 1
        self.sample = [self._fitted(record) for record in sample]
        self.lines, self.blank_rows = self._find_rows(start, keep_blank)

        unnamed = sorted(set(range(self._width)).difference(filled))
        unused = {at for at in unnamed if not any(row[at].strip() for row in self.sample)}
        if unused:
            unused = {at for at, words in self.read([], unused)[1].items() if words.match("").all()}
        self.positions = [at for at in range(self._width) if at not in unused]

    def __len__(self) -> int:
        return len(self.lines)

    def read(
        self, numeric: Sequence[int], textual: Collection[int] = (), decimal: str = "."
    ) -> tuple[NDArray[np.float64], dict[int, Words]]:
        """Return some columns as a matrix and others as text.

        In the matrix, a missing value is NaN and any other cell that is not a finite number is infinite.
        """
        pa, X = arrow(), np.empty((len(self), len(numeric)))
        is_plain = re.compile(rf" *({plain_number(decimal)}) *").fullmatch
        plain = {at for at in numeric if all(is_plain(row[at]) or row[at] in _NULLS for row in self.sample)}
        as_text = {str(at): pa.binary() for at in [*numeric, *textual]}
        as_numbers = as_text | {str(at): pa.float64() for at in plain.difference(textual)}

        def read_batch(rows: range) -> Any:
            batch = self._parse(rows, [as_numbers, as_text], decimal)
            if numeric:
                columns = (batch.column(str(at)) for at in numeric)
                numbers = [c if c.type == pa.float64() else Words(c).values(decimal) for c in columns]
                matrix = pa.record_batch(numbers, [""] * len(numbers)).to_tensor(null_to_nan=True)
                X[rows.start : rows.stop] = matrix.to_numpy()
            return [batch.column(str(at)) for at in textual]

        offsets = self._text.starts[self.lines - 1]
        marks = np.arange(offsets[0], offsets[-1] + 1, max(_BATCH_BYTES, _BYTES_PER_COLUMN * self._width))
        batches = [range(*ends) for ends in pairwise(np.union1d(offsets.searchsorted(marks), len(self)))]
        parts = list((map if self._width > _MOST_COLUMNS_ON_THREADS else map_ahead)(read_batch, batches))
        columns = zip(textual, zip(*parts, strict=True), strict=True)
        return X, {at: Words(pa.chunked_array(chunks)) for at, chunks in columns}

    def cells(self, row: int) -> list[str]:
        """Return the cells of a row."""
        return self._fitted(next(self._text.records(int(self.lines[row]))))

    def may_hold(self, character: str) -> bool:
        """Return false if no cell can have the character in it."""
        return (b'"' if character == self.separator else character.encode()) in self._text.data

    def name(self, position: int) -> str:
        """Return the name of a column that is going to be used, checking that it could be decoded."""
        assert self._header is not None
        return self._decode(self._header.cells[position], self._header.line, position + 1)

    def texts(self, words: Words, position: int) -> list[str]:
        """Return the distinct cells of a column that is going to be used, checking that they are decoded."""
        cells = zip(words.distinct, self.lines[words.first_rows].tolist(), strict=True)
        return [self._decode(cell, line, self.column(position)) for cell, line in cells]

    def column(self, position: int) -> str | int:
        """Return what messages call a column."""
        return self.names[position] if self.names and self.names[position] else position + 1

    def error(self, cause: str, row: int, position: int | None = None) -> DataFileError:
        """Return an error that points at a row or a cell."""
        column = None if position is None else self.column(position)
        return DataFileError(self.path, cause, int(self.lines[row]), column)

    def _find_rows(self, start: int, keep_blank: bool) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return `lines` and `blank_rows`. Only lines that may be empty or may continue are parsed."""
        text = self._text
        data, starts = np.frombuffer(text.data, np.uint8), text.starts[start - 1 :]
        is_row = data[starts[:-1]] != ord("\n")
        is_blank_byte = np.zeros(256, bool)
        is_blank_byte[list(f'{self.separator}" \t\v\f\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}'.encode())] = (
            True
        )
        doubtful = np.zeros_like(is_row)
        scanned = np.flatnonzero(is_blank_byte[data[starts[:-1]]])
        for offset in range(1, _BLANKS_SCANNED):
            ahead = data[starts[scanned] + offset]
            doubtful[scanned[ahead == ord("\n")]] = True
            scanned = scanned[is_blank_byte[ahead]]
        doubtful[scanned] = True
        if b'"' in text.data:
            doubtful |= np.bitwise_xor.reduceat(data == ord('"'), starts[:-1])

        is_blank = np.zeros_like(is_row)
        for at in np.flatnonzero(doubtful).tolist():
            if is_row[at]:
                record = next(text.records(start + at))
                is_row[at + 1 : record.last_line - start + 1] = False
                if record.is_empty and keep_blank and text.line(record.line).strip(" \n"):
                    is_blank[at] = True
                elif record.is_empty:
                    is_row[at] = False
                    for line in range(record.line, record.last_line + 1):
                        text.erase(line)
        return np.flatnonzero(is_row) + start, np.flatnonzero(is_blank[is_row])

    def _parse(self, rows: range, typings: list[dict[str, Any]], decimal: str) -> Any:
        """Return a record batch in the first of the typings that fits, from mended text if need be."""
        pa, parser, text = arrow(), arrow("csv"), self._text
        start = text.starts[self.lines[rows.start] - 1]
        stop = text.starts[self.lines[rows.stop] - 1 if rows.stop < len(self) else -1]
        # Arrow takes a quotation mark after a space for text, and each of several spaces for a separator.
        traps = [b"  ", b"\n ", b" \n"] if self.separator == " " else []
        if text.data.find(b'"', start, stop) >= 0:
            traps += [f'{before} "'.encode() for before in (self.separator, " ", "\n")]
        irregular = text.data.startswith(b' "', start) or any(
            text.data.find(t, start, stop) >= 0 for t in traps
        )
        for mend in (True,) if irregular else (False, True):
            source = self._mended(rows) if mend else memoryview(text.data)[start:stop]
            for types in typings:
                try:
                    table = parser.read_csv(
                        pa.BufferReader(pa.py_buffer(source)),
                        parser.ReadOptions(
                            use_threads=False,
                            block_size=min(len(source) + 1, 2**31 - 1),
                            column_names=[str(at) for at in range(self._width)],
                        ),
                        parser.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                        parser.ConvertOptions(
                            column_types=types,
                            include_columns=list(types),
                            null_values=_NULLS,
                            decimal_point=decimal,
                        ),
                    )
                except pa.ArrowInvalid:
                    continue
                if table.num_rows == len(rows):
                    return table.combine_chunks().to_batches()[0]
        raise self.error("a quotation mark is out of place, on this line or below it", rows.start)

    def _mended(self, rows: range) -> bytes:
        """Return the text of some rows with every cell quoted and every row of the same width."""
        output, wanted = io.StringIO(), set(self.lines[rows.start : rows.stop].tolist())
        writer = csv.writer(output, delimiter=self.separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for record in self._text.records(min(wanted)):
            if record.line in wanted:
                writer.writerow(self._fitted(record))
            if record.last_line >= self.lines[rows.stop - 1]:
                break
        return output.getvalue().encode(errors="surrogateescape")

    def _fitted(self, record: Record) -> list[str]:
        """Return the cells of a record, with empty ones added or dropped at the end."""
        cells, width = record.cells, self._width
        if len(cells) == width:
            return cells
        if not record.is_empty and (len(cells) < self._least_width or any(map(str.strip, cells[width:]))):
            cause = f"found {len(cells)} fields, but line {self._model.line} has {width}"
            remedy = f"mend the row or list it in {option('skip_lines')}"
            raise DataFileError(self.path, f"{cause}; {remedy}", record.line)
        return (cells + [""] * width)[:width]

    def _decode(self, cell: str, line: int, column: str | int) -> str:
        text = _cells.tidy(cell)
        if not _cells.is_utf8(cell):
            remedy = f"set {option('encoding')} to the file's code page, such as cp1250, cp1251, gbk or cp932"
            if not _cells.looks_western(cell):
                raise DataFileError(self.path, f"the text is not UTF-8; {remedy}", line, column)
            if not self._warned_of_code_page:
                self._warned_of_code_page = True
                reading = f"line {line} is not UTF-8 and was read as Windows-1252, giving {quote(text)}"
                warn(self.path, f"{reading}; if that is wrong, {remedy}")
        return text
