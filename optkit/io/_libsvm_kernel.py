"""The compiled parser of LIBSVM lines. It declines any unusual block, which the Python parser then reads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.jit import cached_kernel, fingerprint
from optkit.io._decimal_kernel import NINE, ZERO, parse_number

_SPACE, _TAB, _LINE_FEED, _COLON, _HASH, _Q, _I, _D = b" \t\n:#qid"

DECLINED = -1


@cached_kernel(fingerprint(__file__, "_decimal_kernel.py"), nogil=True)
def scan(
    text: NDArray[np.uint8],
    least_index: int,
    greatest_index: int,
    labels: NDArray[np.float64],
    starts: NDArray[np.int32],
    indices: NDArray[np.int32],
    values: NDArray[np.float64],
) -> int:
    """Fill the arrays of a CSR matrix and return the number of rows, or DECLINED.

    No bounds are checked, so `text` must end in a line feed, and the arrays must have room for one row per
    line and one entry per colon. Entries keep the order of the text, duplicates included.
    """
    at: Any = np.int64(0)  # A literal 0 would make Numba compile `parse_number` twice.
    rows = entries = 0
    labelled = False
    starts[0] = 0
    while at < len(text):
        byte = text[at]
        if byte in (_SPACE, _TAB):
            at += 1
            continue
        if byte in (_LINE_FEED, _HASH):
            while text[at] != _LINE_FEED:
                at += 1
            at += 1
            if labelled:
                rows += 1
                starts[rows] = entries
                labelled = False
            continue

        if not labelled:
            value, at = parse_number(text, at)
            labels[rows] = value
            labelled = True
        else:
            query = byte == _Q and text[at + 1] == _I and text[at + 2] == _D and text[at + 3] == _COLON
            if query:
                at += 4
            first, index = at, 0
            while ZERO <= text[at] <= NINE:
                index = 10 * index + (text[at] - ZERO)
                at += 1
            if not 0 < at - first < 19:
                return DECLINED
            if query:
                value = 0.0
            elif text[at] == _COLON and least_index <= index <= greatest_index:
                value, at = parse_number(text, at + 1)
                indices[entries] = index
                values[entries] = value
                entries += 1
            else:
                return DECLINED
        if not math.isfinite(value) or text[at] not in (_SPACE, _TAB, _LINE_FEED, _HASH):
            return DECLINED
    return rows
