"""Arrays of strings whose memory is in proportion to their text."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Strings of one width may take this many times the room of their characters before objects are used.
_MOST_PADDING, _NEGLIGIBLE_CHARACTERS = 16, 1 << 24


def strings(distinct: Any, codes: NDArray[Any] | None = None) -> NDArray[Any]:
    """Return `distinct[codes]` as an array, of objects if one long string would inflate all the others."""
    rows = slice(None) if codes is None else codes
    lengths = np.array([len(text) for text in distinct], np.int64)
    used = lengths[rows]
    padded = lengths.max(initial=0) * max(len(used), len(lengths))
    wasteful = padded > max(_MOST_PADDING * used.sum(), _NEGLIGIBLE_CHARACTERS)
    return np.array(distinct, object if wasteful else np.str_)[rows]
