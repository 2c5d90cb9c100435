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
from itertools import chain, islice, tee
from statistics import median_low
from typing import NamedTuple

from optkit._support.limits import COLUMNS, LINE_BYTES
from optkit.io._cells import is_number, tidy
from optkit.io._errors import DataFileError, FilePath, option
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
    stray: bool = False  # Whether a quotation mark that opens a cell seems to be part of the text.
    fault: str = ""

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


def records(path: FilePath, blocks: list[Block], separator: str, quoting: bool | None) -> Iterator[Record]:
    """Yield the records of consecutive blocks, empty ones included."""
    first, limit = blocks[0].first_line, COLUMNS.value

    def lines() -> Iterator[str]:
        for number, line in enumerate(chain.from_iterable(map(_lines, blocks)), first):
            if len(line) >= limit:
                _check_width(path, number, line, separator)
            yield line.strip() + "\n" if separator == " " else line

    for record in _split(lines(), first, separator, quoting, separator == "\t"):  # TSV is often unquoted.
        if record.fault:
            raise DataFileError(path, f"{record.fault}; if it is text, use {option('quoting')}", record.line)
        yield record


def _split(
    lines: Iterable[str], at: int, separator: str, quoting: bool | None, mend: bool
) -> Iterator[Record]:
    """Yield the records from line `at` on. With `mend`, a mark that would swallow whole rows is text."""
    (lines, again), done = tee(lines), 0
    reader = _reader(lines, delimiter=separator, quotechar=None if quoting is False else '"')
    for line in again:
        try:
            cells, fault = next(reader), ""
        except csv.Error:
            cells, fault = [], f"a quotation mark opens a cell that is longer than {LINE_BYTES}"
        spanned, done, stray = [line, *islice(again, reader.line_num - done - 1)], reader.line_num, False
        if fault or len(spanned) > 1 or (cells and "\n" in cells[-1]):
            try:
                list(_reader(spanned, delimiter=separator, strict=True))
            except csv.Error:
                fault = fault or "a quotation mark is not closed"
            stray = quoting is None and _are_rows(spanned, separator, 0 if fault else len(cells))
        if stray and mend:
            yield from (Record(n, n, _alone(text, separator), stray) for n, text in enumerate(spanned, at))
        else:
            yield Record(at, at + len(spanned) - 1, cells, stray, fault)
        at += len(spanned)


def _are_rows(lines: list[str], separator: str, width: int) -> bool:
    """Return whether the lines of a record look like whole rows. `width` is 0 if it is not well formed."""
    first, last = lines[0].split(separator), lines[-1].split(separator)
    usual = median_low(line.count(separator) + 1 for line in lines if line != "\n")
    alike = separator == "\t" or list(map(is_number, first)) == list(map(is_number, last))
    return 1 < len(first) == usual and (not width or (alike and usual == len(last) >= width))


def _alone(line: str, separator: str) -> list[str]:
    """Return the cells of one line, in which a quotation mark that is left open is text."""
    read = ((own, "".join(*_reader([own + "\n"], delimiter=separator))) for own in line[:-1].split(separator))
    return [own if "\n" in text else text for own, text in read]


def find_separator(
    path: FilePath, lines: dict[int, str], usual: str | None, names: Collection[str], quoting: bool | None
) -> str:
    """Return the separator that best reveals `names`, then rows of equal width, then numbers."""

    def score(separator: str) -> tuple[bool, int, int]:
        for number, line in lines.items():
            _check_width(path, number, line, separator)
        texts = (line.strip(" \n") + "\n" for line in lines.values())
        rows = [row.cells for row in _split(texts, 1, separator, quoting, True) if len(row.cells) > 1]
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
