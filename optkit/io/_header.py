"""Where the header of a table is, and where its data start."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import dropwhile, takewhile

from optkit.io._cells import is_missing_number, is_number, tidy
from optkit.io._errors import DataFileError, FilePath, option
from optkit.io._records import Record

# A word that occurs once suggests a header only if its column's other words each occur about this often.
_ROWS_PER_CLASS = 10

Top = tuple[Record | None, list[Record], int]

_YEAR = re.compile(r"(1[89]|20)\d\d|2100")


def find_header(
    path: FilePath, sample: list[Record], header: bool | None, usual: bool | None, names: Collection[str]
) -> Top:
    """Return the header, if there is one, the records of the sample that are data, and the line they follow.

    `header` says whether there is one, if the user stated that. `usual` says whether an earlier file had one.
    A row that holds one of `names`, which are in lower case, is a header.
    """
    found = None
    if sample and header is not False:
        found = _Sample(path, sample).header(bool(header), usual, names)
    rows = sample[sample.index(found) + 1 :] if found else list(dropwhile(_is_comment, sample))
    if not rows:
        raise DataFileError(path, "the file has no data rows")
    if found and found.cells[0].startswith("# ") and len(found.cells[0]) > 2:  # As numpy.savetxt writes it.
        found = found._replace(cells=[found.cells[0][2:], *found.cells[1:]])
    return found, rows, max((record.last_line for record in sample[: -len(rows)]), default=0)


class _Sample:
    """The first records of a file. The later half of them shows what a row of data looks like."""

    def __init__(self, path: FilePath, records: list[Record]) -> None:
        self.path, self.records = path, records
        later = records[len(records) // 2 :]
        self.width = Counter(len(record.cells) for record in reversed(later)).most_common(1)[0][0]
        columns = zip(*(record.cells for record in later if len(record.cells) == self.width), strict=True)
        shares = (sum(map(is_number, cells)) / len(cells) for cells in columns)
        self.numeric = [at for at, share in enumerate(shares) if share >= 0.5]
        self.words = {
            at: Counter(record.cells[at].strip() for record in records if at < len(record.cells))
            for at in set(range(self.width)).difference(self.numeric)
        }

    def header(self, required: bool, usual: bool | None, names: Collection[str]) -> Record | None:
        above = list(takewhile(lambda record: not self._is_data(record), self.records))
        # Titles and notes fill fewer cells than a header. If rows fill equally many, the first is the header
        # and the others are later refused as data, unless an empty line marks the end of a preamble.
        best, previous_line = None, 0
        for record in above[: len(above) if self.numeric else len(self.records) // 2 + 1]:
            fresh_start = record.line > previous_line + 1
            better = best and _filled(record) + fresh_start > _filled(best) and not self._has_values(record)
            if self._could_name_columns(record) and (best is None or better):
                best = record
            previous_line = record.last_line
        below = self.records[len(above) % len(self.records)]
        candidate = best or below
        for record in candidate, *filter(self._could_name_columns, above):
            if any(tidy(cell).casefold() in names for cell in record.cells):
                return record
        if self._names_years(years := candidate if self._has_values(candidate) else below):
            return years if best is None or _filled(years) >= _filled(best) else best
        if required:
            return candidate
        doubtful = self._is_doubtful(candidate, is_data=best is None)
        if usual is False and (doubtful or not any(self._numeric_cells(candidate))):
            return None
        if doubtful:
            cause = "cannot tell whether this line names the columns or holds data"
            raise DataFileError(self.path, f"{cause}; set {option('header')} to say which", candidate.line)
        return best

    def _is_data(self, record: Record) -> bool:
        if len(record.cells) < self.width or _is_comment(record):
            return False
        if not any(cells := self._numeric_cells(record)):
            words = ((at, record.cells[at].strip()) for at in self.words)
            return 2 * sum(bool(word) and self.words[at][word] > 1 for at, word in words) > _filled(record)
        return any(map(is_number, cells)) and all(is_number(c) or is_missing_number(c) for c in cells)

    def _numeric_cells(self, record: Record) -> list[str]:
        return [record.cells[at].strip() for at in self.numeric if at < len(record.cells)]

    def _has_values(self, record: Record) -> bool:
        return any(is_number(c) or is_missing_number(c) for c in self._numeric_cells(record) if c)

    def _could_name_columns(self, record: Record) -> bool:
        if record.cells[0].startswith("#") and len(record.cells) != self.width:
            return False
        reaches_the_end = len(record.cells) == self.width and bool(record.cells[-1].strip())
        return 2 * _filled(record) > self.width or reaches_the_end

    def _names_years(self, record: Record) -> bool:
        """Return whether this row, and no other, has a sorted series of years in the numeric columns."""

        def has_years(record: Record) -> bool:
            cells = [cell for cell in self._numeric_cells(record) if is_number(cell)]
            in_order = sorted(set(cells)) in (cells, cells[::-1])
            return len(cells) > 1 and in_order and all(map(_YEAR.fullmatch, cells))

        return has_years(record) and len(self.records) > 1 == sum(map(has_years, self.records))

    def _is_doubtful(self, record: Record, is_data: bool) -> bool:
        """Return whether a row looks partly like a header and partly like data."""
        cells = self._numeric_cells(record)
        if not is_data:
            # A first row of data with a typo, or with only missing values, must not be taken for a header.
            numbers = sum(is_number(cell) or is_missing_number(cell) for cell in cells if cell)
            return numbers > 0 and 2 * numbers >= len(cells)
        if len(record.cells) != self.width:
            return False
        # Unnamed columns of a data frame are saved as 0, 1, 2, ...
        counted = [cell for cell in cells if cell]
        if len(counted) > 2 and counted == [str(n) for n in range(len(counted))]:
            return True
        # Numbers can be names too, as in "400,410,420,class".
        rows = sum(other.line > record.line for other in self.records)
        classes = [at for at, words in self.words.items() if 0 < (len(words) - 1) * _ROWS_PER_CLASS <= rows]
        return bool(classes) and not any(self.words[at][record.cells[at].strip()] > 1 for at in classes)


def _filled(record: Record) -> int:
    return sum(bool(cell.strip()) for cell in record.cells)


def _is_comment(record: Record) -> bool:
    """Return whether a line starts with # and, unlike a row labelled "#1", is mostly not numbers."""
    first, *others = record.cells
    return first.startswith("#") and not (others and 2 * sum(map(is_number, others)) > len(others))
