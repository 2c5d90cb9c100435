"""The lines of a delimited file and its separator.

Arrow parses the rows in bulk, but keeps no line numbers and knows no preamble. So the few records that need
a closer look are read here, with the standard library.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from optkit._support.limits import COLUMNS, LINE_BYTES
from optkit.io._cells import is_number, tidy
from optkit.io._errors import DataFileError, FilePath
from optkit.io._text import Block

# In order of preference: a file with semicolons may have decimal commas in every field.
_SEPARATORS = "\t;|,"

# The layout is judged from this many lines. More see past a longer preamble and slow down wide files.
SAMPLE_LINES = 100
# Of very long lines, fewer are taken: they stop at this many bytes once there are eight.
_SAMPLE_BYTES, _FEWEST_LINES = 2 << 20, 8

_CODE_FENCE = re.compile(r"```\w*\s*")
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\s*')  # Excel's convention.


class Record(NamedTuple):
    """The cells on lines `line` to `last_line`, which differ if a quoted cell has a line break."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(map(str.strip, self.cells))


class DelimitedText:
    """The bytes of a file, in which line n runs from `starts[n - 1]` to `starts[n]`."""

    def __init__(self, path: FilePath, blocks: Iterable[Block]) -> None:
        self.path = path
        self.separator = ","
        self._most_columns = COLUMNS.value
        self._store(block.text for block in blocks)
        # The module has one limit for the whole process, and it is only ever raised here.
        csv.field_size_limit(max(csv.field_size_limit(), min(LINE_BYTES.value, 2**31 - 1)))

    def _store(self, pieces: Iterable[bytes]) -> None:
        self.data, starts = bytearray(), [np.zeros(1, np.intp)]
        for piece in pieces:
            starts.append(np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n")) + (len(self.data) + 1))
            self.data += piece
        self.starts = np.concatenate(starts)

    def convert(self, encoding: str) -> None:
        """Take the text to be in a code page, unless it is UTF-8."""
        try:
            self.data.decode()
        except UnicodeDecodeError:
            with suppress(UnicodeDecodeError):
                self._store([self.data.decode(encoding).encode()])

    def line(self, number: int) -> str:
        text = self.data[self.starts[number - 1] : self.starts[number]].decode(errors="surrogateescape")
        return text.strip() + "\n" if self.separator == " " else text

    def erase(self, number: int) -> None:
        """Turn a line into line feeds, which Arrow skips. The other lines keep their numbers."""
        start, stop = self.starts[number - 1 : number + 1]
        self.data[start:stop] = b"\n" * (stop - start)

    def records(self, first_line: int = 1) -> Iterator[Record]:
        """Yield the records, empty ones included."""
        numbers = range(first_line, len(self.starts))
        lines = (self._checked(self.line(n), self.separator, n) for n in numbers)
        reader = _reader((line if line[0] != "\n" else "\n" for line in lines), self.separator)
        line = first_line
        try:
            for cells in reader:
                record = Record(line, first_line + reader.line_num - 1, cells)
                if cells and (record.last_line > line or "\n" in cells[-1]):
                    # A stray quotation mark would swallow the rows after it.
                    spanned = map(self.line, range(line, record.last_line + 1))
                    list(_reader(spanned, self.separator, strict=True))
                yield record
                line = record.last_line + 1
        except csv.Error:
            raise DataFileError(self.path, "a quotation mark is not closed", line) from None

    def sample(self) -> list[Record]:
        """Return the first records that are not empty."""
        found: list[Record] = []
        for record in self.records():
            found += [] if record.is_empty else [record]
            if self._is_enough(len(found), record.last_line):
                break
        return found

    def find_separator(self, given: str | None, usual: str | None, names: Collection[str]) -> None:
        """Settle on a separator, and erase the lines that only wrap the table."""
        filled = []
        for number in range(1, len(self.starts)):
            filled += [] if self.line(number).isspace() else [number]
            if self._is_enough(len(filled), number):
                break
        if not filled:
            raise DataFileError(self.path, "the file has no data rows")
        if (hint := _SEPARATOR_HINT.fullmatch(self.line(filled[0]))) and is_separator(hint[1]):
            given = given or hint[1]
            self.erase(filled[0])
        last = next(n for n in range(len(self.starts) - 1, -1, -1) if not n or not self.line(n).isspace())
        for number in {filled[0], last} - {0}:
            if _CODE_FENCE.fullmatch(self.line(number)):
                self.erase(number)

        lines = {n: line for n in filled if not (line := self.line(n)).isspace()}
        lines = {n: line for n, line in lines.items() if not line.startswith("#")} or lines
        self.separator = given or self._likeliest(lines, usual, names)
        # A spreadsheet that splits at commas pads the lines of such a file with them.
        if self.separator == ";" and next(iter(lines.values()), "").endswith(",\n"):
            self._store([b"\n".join(line.rstrip(b",") for line in bytes(self.data).split(b"\n"))])

    def _likeliest(self, lines: dict[int, str], usual: str | None, names: Collection[str]) -> str:
        """Return the separator that gives most lines the same number of cells, and then most numbers."""

        def score(separator: str) -> tuple[bool, int, int]:
            texts = (self._checked(line.strip(" \n") + "\n", separator, n) for n, line in lines.items())
            try:
                rows = [row for row in _reader(texts, separator) if len(row) > 1]
            except csv.Error:  # Only a wrong separator makes a cell this long.
                return False, 0, 0
            named = any(tidy(cell).casefold() in names for row in rows[:_FEWEST_LINES] for cell in row)
            agreeing = max(Counter(map(len, rows)).values(), default=0)
            numbers = sum(is_number(cell) for row in rows for cell in row[:SAMPLE_LINES])
            return named and 2 * agreeing > len(lines), agreeing, numbers

        scores = {separator: score(separator) for separator in (usual or "").strip(" ") + _SEPARATORS}
        best = max(scores, key=scores.__getitem__)
        named, agreeing, numbers = scores[best]
        if not (named or numbers):
            named, spaced, numbers = score(" ")
            if (named or numbers) and spaced >= agreeing:
                return " "
        return best if agreeing else ","

    def _is_enough(self, count: int, line: int) -> bool:
        return count >= SAMPLE_LINES or (count >= _FEWEST_LINES and self.starts[line] > _SAMPLE_BYTES)

    def _checked(self, line: str, separator: str, number: int) -> str:
        if len(line) >= self._most_columns and line.count(separator) >= self._most_columns:
            bare = re.sub(r'"[^"]*"| +(?= )', "", line)
            if (width := bare.count(separator) + 1) > self._most_columns:
                raise DataFileError(self.path, f"the line has {width:,} cells, more than {COLUMNS}", number)
        return line


def is_separator(character: str) -> bool:
    """Return whether a character can stand between cells."""
    return len(character) == 1 and character.isascii() and not re.match(r'[\w"\r\n\0.+-]', character)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
