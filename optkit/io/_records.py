"""The separator of a delimited file, and its records with their lines.

Arrow parses the rows in bulk, but keeps no line numbers and cannot recognize a preamble. So the first
records, and those of any irregular block, are read here with the standard library.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

from optkit._support.limits import COLUMNS, LINE_BYTES
from optkit.io._cells import is_number, tidy
from optkit.io._errors import DataFileError, FilePath
from optkit.io._text import Block

# In order of preference. The comma is last, since a file with semicolons may have one in every number.
_SEPARATORS = "\t;|,"
# The layout is detected from this many lines. More would allow a longer preamble, but slow down wide files.
_SAMPLE_LINES = 100
# If lines are very long, the sample ends after this many characters, once it has at least eight lines.
_SAMPLE_CHARACTERS, _FEWEST_LINES = 2 << 20, 8

_reader = partial(csv.reader, skipinitialspace=True)


class Record(NamedTuple):
    """The cells on lines `line` to `last_line`, which differ if a quoted cell has a line break."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(map(str.strip, self.cells))


def is_separator(character: str) -> bool:
    """Return whether a character can stand between cells."""
    return len(character) == 1 and character.isascii() and not re.match(r'[\w"\r\n\0.+-]', character)


def first_lines(blocks: Iterable[Block]) -> dict[int, str]:
    """Return the first lines that are not empty, by their numbers."""
    # The csv module has one limit for the whole process, so this raises it but never lowers it.
    csv.field_size_limit(max(csv.field_size_limit(), min(LINE_BYTES.value, 2**31 - 1)))
    found, size = {}, 0
    for number, line in chain.from_iterable(enumerate(_lines(block), block.first_line) for block in blocks):
        if not line.isspace():
            found[number], size = line, size + len(line)
            if len(found) >= (_FEWEST_LINES if size > _SAMPLE_CHARACTERS else _SAMPLE_LINES):
                break
    return found


def records(path: FilePath, blocks: list[Block], separator: str) -> Iterator[Record]:
    """Yield the records of consecutive blocks, empty ones included."""
    first, spanned, limit = blocks[0].first_line, list[str](), COLUMNS.value

    def lines() -> Iterator[str]:
        for number, line in enumerate(chain.from_iterable(map(_lines, blocks)), first):
            if len(line) >= limit:
                _check_width(path, number, line, separator)
            spanned.append(line.strip() + "\n" if separator == " " else line)
            yield spanned[-1]

    try:
        for cells in _reader(lines(), delimiter=separator):
            if len(spanned) > 1 or (cells and "\n" in cells[-1]):
                # A stray quotation mark would swallow the rows after it.
                list(_reader(spanned, delimiter=separator, strict=True))
            yield Record(first, first + len(spanned) - 1, cells)
            first += len(spanned)
            spanned.clear()
    except csv.Error:
        raise DataFileError(path, "a quotation mark is not closed", first) from None


def find_separator(path: FilePath, lines: dict[int, str], usual: str | None, names: Collection[str]) -> str:
    """Return the separator that best reveals `names`, then rows of equal width, then numbers."""

    def score(separator: str) -> tuple[bool, int, int]:
        for number, line in lines.items():
            _check_width(path, number, line, separator)
        texts = (line.strip(" \n") + "\n" for line in lines.values())
        try:
            rows = [row for row in _reader(texts, delimiter=separator) if len(row) > 1]
        except csv.Error:  # Only a wrong separator makes a cell this long.
            return False, 0, 0
        named = any(tidy(cell).casefold() in names for row in rows[:_FEWEST_LINES] for cell in row)
        agreeing = max(Counter(map(len, rows)).values(), default=0)
        numbers = sum(is_number(cell) for row in rows for cell in row[:_SAMPLE_LINES])
        return named and 2 * agreeing > len(lines), agreeing, numbers

    scores = {separator: score(separator) for separator in (usual or "").strip(" ") + _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    named, agreeing, numbers = scores[best]
    if not (named or numbers):
        named, spaced, numbers = score(" ")
        if (named or numbers) and spaced >= agreeing:
            return " "
    return best if agreeing else ","


def _lines(block: Block) -> Iterator[str]:
    return (line.decode(errors="surrogateescape") for line in io.BytesIO(block.text))


def _check_width(path: FilePath, number: int, line: str, separator: str) -> None:
    is_long = line.count(separator) >= COLUMNS.value
    if is_long and (width := re.sub(r'"[^"]*"| +(?= )', "", line).count(separator) + 1) > COLUMNS.value:
        raise DataFileError(path, f"the line has {width:,} cells, more than {COLUMNS}", number)
