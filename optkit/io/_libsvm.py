"""The reader of LIBSVM files."""

import operator
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from optkit._support.threads import map_ahead
from optkit.io._errors import DataFileError, FilePath
from optkit.io._libsvm_lines import DTYPES, MAX_INDEX, LineParser, Rows
from optkit.io._text import Block, read_blocks

# Below this size, parsing in Python takes no longer than loading Numba, even if nothing needs compiling.
_COMPILE_FROM_BYTES = 3 << 20


def read_libsvm(
    path: FilePath, *, n_features: int | None = None, zero_based: bool | Literal["auto"] = "auto"
) -> tuple[csr_matrix, NDArray[np.float64]]:
    """Read a file in the LIBSVM (SVMlight) format: ``label index:value index:value ...`` on each line.

    Parameters
    ----------
    path : str or path-like
        The file, plain or compressed with gzip, bzip2, xz or zip.
    n_features : int, optional
        The number of columns. An index beyond it is an error. By default it follows from the largest index.
    zero_based : bool or "auto", default "auto"
        Whether indices start at 0 or at 1. ``"auto"`` means 0 if the file uses index 0. Pass True or False
        for files whose columns must match, since one of them may happen not to use index 0.

    Returns
    -------
    X : scipy.sparse.csr_matrix
        The features in float64, with sorted indices. Each is rounded as by Python's ``float``.
    y : numpy.ndarray
        The labels in float64.

    Raises
    ------
    DataFileError
        If the file has no rows, a malformed or non-finite number, a duplicate index, an index above
        268,435,456 or a line over the limit of 64 MiB. The message gives the file, the line and the token.

    Examples
    --------
    >>> X, y = read_libsvm("a9a.bz2")  # doctest: +SKIP
    >>> X_test, y_test = read_libsvm("a9a.t.bz2", n_features=X.shape[1], zero_based=False)  # doctest: +SKIP
    """
    if zero_based not in (True, False, "auto"):
        raise ValueError(f'zero_based must be True, False or "auto", not {zero_based!r}')
    if n_features is not None and not 0 <= operator.index(n_features) <= MAX_INDEX + 1:
        raise ValueError(f"n_features must be between 0 and {MAX_INDEX + 1:,}, not {n_features}")
    known_base = None if zero_based == "auto" else bool(zero_based)
    with closing(read_blocks(path)) as blocks:
        return parse_libsvm(path, blocks, n_features, known_base)[:2]


def parse_libsvm(
    path: FilePath, blocks: Iterator[Block], n_features: int | None, zero_based: bool | None
) -> tuple[csr_matrix, NDArray[np.float64], bool]:
    """Return the features, the labels and whether the indices were read as zero-based."""
    greatest = MAX_INDEX if n_features is None else min(n_features - bool(zero_based), MAX_INDEX)
    parser = LineParser(path, int(zero_based is False), greatest)
    labels, lengths, indices, values = _join(_parse(parser, blocks))
    if not len(labels):
        raise DataFileError(path, "the file has no data rows")

    if zero_based is None:
        zero_based = bool(indices.min(initial=1) == 0)
    if not zero_based:
        indices -= 1
    width = int(indices.max(initial=-1)) + 1
    if n_features is not None and width > n_features:
        cause = f"the file uses indices 0 and {width - 1}, which is one column more than n_features allows"
        raise DataFileError(path, cause)
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    shape = len(labels), width if n_features is None else n_features
    return csr_matrix((values, indices, starts), shape=shape), labels, zero_based


def _parse(parser: LineParser, blocks: Iterator[Block]) -> Iterator[Rows]:
    first, size = list[Block](), 0
    for block in blocks:
        first.append(block)
        size += len(block.text)
        if size >= _COMPILE_FROM_BYTES:
            every = chain(first, blocks)
            return map_ahead(lambda block: parser.parse_compiled(block) or parser.parse_plain(block), every)
    return map(parser.parse_plain, first)


def _join(parts: Iterator[Rows]) -> list[NDArray[Any]]:
    """Return the labels, row lengths, indices and values of all parts."""
    # The buffers grow in place. Concatenating the parts at the end would hold a second copy of the data.
    buffers = [bytearray() for _ in DTYPES]
    for part in parts:
        for buffer, array in zip(buffers, part, strict=True):
            buffer += np.asarray(array).data
    return list(map(np.frombuffer, buffers, DTYPES))
