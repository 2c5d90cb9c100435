"""Parsing of a block of LIBSVM lines.

The Python parser defines the format and raises every error. The compiled one returns the same rows faster.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from optkit.io._errors import DataFileError, FilePath, quote
from optkit.io._text import Block, count

# This is five times the width of the widest public data sets, and a vector of that many weights takes 2 GiB.
MAX_INDEX = 2**28

_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}".encode()


class Rows(NamedTuple):
    """The label and the number of entries of each row, and the entries with their indices as written."""

    labels: NDArray[np.float64]
    lengths: NDArray[np.int32]
    indices: NDArray[np.int32]
    values: NDArray[np.float64]


DTYPES = np.float64, np.int32, np.int32, np.float64  # Those of the fields of `Rows`.


@dataclass(frozen=True)
class LineParser:
    """Parses the blocks of one file, allowing only indices in the given range."""

    path: FilePath
    least_index: int = 0
    greatest_index: int = MAX_INDEX

    def parse_plain(self, block: Block) -> Rows:
        """Parse in Python."""
        labels, lengths, indices, values = [], [], list[int](), list[float]()
        for number, line in enumerate(block.text.replace(_NO_BREAK_SPACE, b" ").split(b"\n")):
            if tokens := line.partition(b"#")[0].split():
                try:
                    labels.append(_label(tokens[0]))
                    entries = self._entries(tokens[1:])
                except ValueError as error:
                    raise DataFileError(self.path, str(error), block.first_line + number) from None
                order = sorted(entries)
                lengths.append(len(order))
                indices += order
                values += map(entries.__getitem__, order)
        return Rows._make(map(np.array, (labels, lengths, indices, values), DTYPES))

    def parse_compiled(self, block: Block) -> Rows | None:
        """Parse in compiled code, or return None if the block needs the plain parser."""
        from optkit.io._libsvm_kernel import DECLINED, scan

        text = np.frombuffer(block.text, np.uint8)
        lines, colons = count(block.text, "\n"), count(block.text, ":")
        labels, starts = np.empty(lines), np.empty(lines + 1, np.int32)
        indices, values = np.empty(colons, np.int32), np.empty(colons)
        rows = scan(text, self.least_index, self.greatest_index, labels, starts, indices, values)
        if rows == DECLINED:
            return None
        matrix = csr_matrix((values, indices, starts[: rows + 1]), shape=(rows, MAX_INDEX + 1))
        if not matrix.has_canonical_format:
            written = matrix.nnz
            matrix.sum_duplicates()  # Also sorts.
            if matrix.nnz < written:
                return None
        return Rows(labels[:rows], np.diff(matrix.indptr), matrix.indices, matrix.data)

    def _entries(self, tokens: list[bytes]) -> dict[int, float]:
        entries = {}
        for token in tokens:
            name, colon, text = token.partition(b":")
            if not (colon and name.isdigit()):
                if name == b"qid" and text.isdigit():
                    continue
                wanted = "index:value with a whole index of 0 or more"
                raise ValueError(f"expected {wanted}, found {quote(token)}")
            # `int` refuses thousands of digits; twenty significant ones are already over the limit.
            index = int(name if len(name) < 20 else name.lstrip(b"0")[:20] or b"0")
            if not self.least_index <= index <= self.greatest_index:
                raise ValueError(f"the index in {quote(token)} {self._range_fault(index)}")
            if index in entries:
                raise ValueError(f"duplicate index {index} in {quote(token)}")
            entries[index] = _number(text, "the value in", token)
        return entries

    def _range_fault(self, index: int) -> str:
        if index > MAX_INDEX:
            return f"is above the limit of {MAX_INDEX:,}"
        if index < self.least_index:
            return "is 0, but indices were expected to start at 1"
        return f"is above {self.greatest_index}, the last that n_features allows"


def _label(token: bytes) -> float:
    if b":" in token:
        raise ValueError(f"the line starts with {quote(token)} where a label should be")
    if b"," in token:
        others = "CSV, decimal commas and several labels a row"
        raise ValueError(f"the label {quote(token)} has a comma; {others} are not read as LIBSVM")
    return _number(token, "the label", token)


def _number(text: bytes, role: str, token: bytes) -> float:
    try:
        if ord("_") in text:  # Python's digit grouping is no part of the format.
            raise ValueError
        value = float(text)
    except ValueError:
        raise ValueError(f"{role} {quote(token)} is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"{role} {quote(token)} is not a finite number")
    return value
