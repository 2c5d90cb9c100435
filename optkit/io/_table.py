"""A delimited file as a table of cells, with the line number of each row and the name of each column."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.threads import map_ahead
from optkit.io import _cells
from optkit.io._errors import DataFileError, FilePath, option, quote, warn
from optkit.io._header import Top
from optkit.io._records import Record, records
from optkit.io._text import Block, count
from optkit.io._words import Words, arrow, plain_number

# Arrow has an overhead for each column of a block, so a wide table is read in larger blocks, one at a time.
_BYTES_PER_COLUMN, _MOST_COLUMNS_ON_THREADS = 2_000, 5_000
# Arrow counts bytes in 32 bits.
_LARGEST_BLOCK = 1 << 28
# The commonest missing values, which Arrow can then read without help.
_NULLS = [space + word for word in ("", "NA", "N/A", "n/a", "?", "null", "NULL") for space in ("", " ")]


class Table:
    """The rows of a file.

    `positions` lists the columns that have a name or a value. `names` has the name at every position, or is
    empty without a header. `sample` has the cells of the first rows. After `read`, `lines` has each row's
    line number. With `blank`, `blank_lines` has the numbers of the lines that hold only separators.
    """

    def __init__(
        self, path: FilePath, blocks: list[Block], separator: str, quoting: bool | None, top: Top, blank: bool
    ):
        header, sample, above = top
        self.path, self.separator, self.blank_lines = path, separator, set[int]()
        self.names = [_cells.tidy(cell) for cell in header.cells] if header else []
        self._header, self._model, self._keep_blank = header, header or sample[0], blank
        self._quoting, self._strays, self._warned_of_code_page = quoting, dict[int, int](), False
        named = [at for at, cell in enumerate(self._model.cells) if cell.strip()]
        self._width, self._least_width = len(self._model.cells), named[-1] + 1
        self.blocks = list(_whole_records(_from_line(blocks, above + 1), _BYTES_PER_COLUMN * self._width))
        self.sample = [self._fitted(record) for record in sample]
        unnamed = set(range(self._width)).difference(named)
        if unused := {at for at in unnamed if not any(row[at].strip() for row in self.sample)}:
            unused = {at for at, words in self.read([], unused)[1].items() if words.match("").all()}
        self.positions = [at for at in range(self._width) if at not in unused]
        self.by_folded_name = dict[str, list[int]]()
        for at in self.positions if header else ():
            self.by_folded_name.setdefault(self.names[at].casefold(), []).append(at)

    def read(
        self, numeric: Sequence[int], textual: Collection[int] = (), decimal: str = "."
    ) -> tuple[NDArray[np.float64], dict[int, Words]]:
        """Return some columns as a matrix and others as text.

        In the matrix, a missing value is NaN and any other cell that is not a finite number is infinite.
        """
        pa, start, last, warned = arrow(), self.blocks[0].first_line, self.blocks[-1], bool(self._strays)
        X = np.empty((last.first_line + count(last.text, "\n") - start, len(numeric)))
        is_plain = re.compile(rf" *({plain_number(decimal)}) *").fullmatch
        plain = {at for at in numeric if all(is_plain(row[at]) or row[at] in _NULLS for row in self.sample)}
        as_text = {str(at): pa.binary() for at in [*numeric, *textual]}
        as_numbers = as_text | {str(at): pa.float64() for at in plain.difference(textual)}

        def read_block(block: Block) -> list[Any]:
            batch, lines = self._parse(block, [as_numbers, as_text], decimal)
            if numeric and len(lines):
                columns = (batch.column(str(at)) for at in numeric)
                numbers = [c if c.type == pa.float64() else Words(c).values(decimal) for c in columns]
                matrix = pa.record_batch(numbers, [""] * len(numbers)).to_tensor(True, row_major=False)
                X[_index(lines - start)] = matrix.to_numpy()
            return [lines, *(batch.column(str(at)) for at in textual)]

        each = map if self._width > _MOST_COLUMNS_ON_THREADS else map_ahead
        lines, *columns = zip(*each(read_block, self.blocks), strict=True)
        self.lines = np.concatenate(lines)
        if self._strays and not warned:
            line, end = min(self._strays.items())
            taken = f"joins lines {line} to {end} into one row" if end > line else "was taken as text"
            remedy = f"if no cell is quoted, use {option('quoting')}"
            warn(self.path, f"a quotation mark that is left open on line {line} {taken}; {remedy}")
        words = {at: Words(pa.chunked_array(chunks)) for at, chunks in zip(textual, columns, strict=True)}
        return X[_index(self.lines - start)], words

    def cells(self, row: int) -> list[str]:
        """Return the cells of a row."""
        blocks = _from_line(self.blocks, int(self.lines[row]))
        return self._fitted(next(records(self.path, blocks, self.separator, self._quoting)))

    def name(self, position: int) -> str:
        """Return the name of a column that is going to be used, checking that it could be decoded."""
        assert self._header is not None
        return self._decode(self._header.cells[position], self._header.line, position + 1)

    def texts(self, words: Words, position: int) -> list[str]:
        """Return the distinct cells of a column that is going to be used, checking that they are decoded."""
        cells = zip(words.distinct, self.lines[words.first_rows].tolist(), strict=True)
        return [self._decode(cell, line, self.column(position)) for cell, line in cells]

    def column(self, position: int) -> str | int:
        """Return the name or the number by which messages refer to a column."""
        return self.names[position] if self.names and self.names[position] else position + 1

    def error(self, cause: str, row: int, position: int | None = None) -> DataFileError:
        """Return an error that points at a row or a cell."""
        column = None if position is None else self.column(position)
        return DataFileError(self.path, cause, int(self.lines[row]), column)

    def _parse(self, block: Block, typings: list[Any], decimal: str) -> tuple[Any, NDArray[np.intp]]:
        """Return a record batch with the first column types in `typings` that fit, and each row's line."""
        pa, parser = arrow(), arrow("csv")

        def parse(text: bytes, mark: str | bool) -> Any:
            names = [str(at) for at in range(self._width)]
            reading = parser.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names)
            parsing = parser.ParseOptions(delimiter=self.separator, quote_char=mark, ignore_empty_lines=False)
            for types in typings:
                converting = parser.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=_NULLS, decimal_point=decimal
                )
                with suppress(pa.ArrowInvalid):
                    return parser.read_csv(pa.py_buffer(text), reading, parsing, converting).to_batches()[0]
            return None

        lines = block.first_line + np.arange(count(block.text, "\n"))
        batch = parse(block.text, self._quoting is not False and '"')
        if batch is not None and len(batch) == len(lines) and self._is_regular(block.text, batch):
            return batch, lines
        # Otherwise the rows are rewritten for Arrow, with every cell quoted and every row of the same width.
        mended, kept = io.StringIO(), []
        writer = csv.writer(mended, delimiter=self.separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for record in records(self.path, [block], self.separator, self._quoting):
            if record.stray:
                self._strays[record.line] = record.last_line
            if self._keep_blank and record.is_empty and len(record.cells) >= min(self._width, 2):
                self.blank_lines.add(record.line)
            if not record.is_empty or record.line in self.blank_lines:
                writer.writerow(self._fitted(record))
                kept.append(record.line)
        writer.writerow([""] * self._width)  # Arrow refuses an empty text.
        return parse(mended.getvalue().encode(errors="surrogateescape"), '"')[:-1], np.array(kept, np.intp)

    def _is_regular(self, text: bytes, batch: Any) -> bool:
        """Return whether a text has no empty row, and Arrow splits it just as `records` would."""
        separator, traps = rf"\x{ord(self.separator):02x}", []
        if not any(column.type == "double" and not column.null_count for column in batch.columns):
            traps.append(rf'^[{separator}"\s\v\xc2\xa0\xe3\x80]*\n')
        if b'"' in text and b" " in text:
            traps.append(rf'(^|{separator}) +"')
        if self.separator == " ":
            traps.append("^ |  | $")
        if traps and arrow("compute").match_substring_regex(text, "(?m)" + "|".join(traps)).as_py():
            return False
        return not text.count(b'"', text.rfind(b"\n", 0, -1) + 1) % 2

    def _fitted(self, record: Record) -> list[str]:
        """Return the cells of a record, with empty ones added or dropped at the end."""
        cells, width = record.cells, self._width
        if len(cells) == width:
            return cells
        if not record.is_empty and (len(cells) < self._least_width or any(map(str.strip, cells[width:]))):
            cause = f"found {len(cells)} fields, but line {self._model.line} has {width}"
            remedy = f"mend the row or list it in {option('skip_lines')}"
            remedy += f", or use {option('quoting')}" * any(self.separator in cell for cell in cells)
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


def _from_line(blocks: list[Block], line: int) -> list[Block]:
    at = sum(block.first_line <= line for block in blocks) - 1
    return [Block(blocks[at].text.split(b"\n", line - blocks[at].first_line)[-1], line), *blocks[at + 1 :]]


def _whole_records(blocks: list[Block], size: int) -> Iterator[Block]:
    """Join blocks until they have the given size and do not end within quotation marks."""
    first = length = quotes = 0
    for stop, block in enumerate(blocks, 1):
        length += len(block.text)
        quotes += count(block.text, '"') if b'"' in block.text else 0
        if (length >= size and not quotes % 2) or length >= _LARGEST_BLOCK or stop == len(blocks):
            yield Block(b"".join(part.text for part in blocks[first:stop]), blocks[first].first_line)
            first, length, quotes = stop, 0, 0


def _index(rising: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Return a slice if the positions are consecutive, which spares a copy."""
    return slice(rising[0], rising[-1] + 1) if rising[-1] - rising[0] < len(rising) else rising
