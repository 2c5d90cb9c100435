"""Telling a LIBSVM file from a table, and keeping its labels exact."""

import os
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.strings import strings
from optkit._training.choices import Choices, Format
from optkit._training.labels import EXACT_INTEGERS, are_long_codes
from optkit.io._errors import FilePath, warn
from optkit.io._text import Block, read_blocks

# Loose enough that a LIBSVM file with a fault in it is still reported as one.
_LIBSVM_LINE = re.compile(
    rb"""
    (?! \d+-\d+-\d+ \s )                   # not a date, which a time would follow
    ( [^\s,;/]+ | [\d,]+ ) \s+             # a label
    ( qid | -?\d+ ) : ( [^\s,;:]* | -?\d+,\d+ )
    ( \s+ \w+ : .* )?                      # more entries
    | ( \d+ : [-+\d.eE]+ (\s+|$) )+        # or entries without a label
    """,
    re.VERBOSE,
)
_BARE_LABEL = re.compile(rb"[-+]?[\d.][-+\d.eE]*")
# The format is decided by a majority of this many lines. More would not decide it better.
_VOTING_LINES = 100


def find_format(
    blocks: Iterator[Block], given: Format | None, if_one_column: Format
) -> tuple[Format, Iterator[Block]]:
    """Detect the format. Also return all the blocks, including those read here, as a pipe cannot rewind."""
    if given:
        return given, blocks
    seen = []
    for block in blocks:
        seen.append(block)
        # A number alone fits both formats: a row with no features, or a table with one column.
        if not block.text.translate(None, b"0123456789+-.\n"):
            continue
        text = block.text.replace("\N{NO-BREAK SPACE}".encode(), b" ")
        lines = (line.partition(b"#")[0].strip() for line in text.splitlines())
        telling = (line for line in lines if line and not _BARE_LABEL.fullmatch(line))
        if sample := list(islice(telling, _VOTING_LINES)):
            votes = sum(bool(_LIBSVM_LINE.fullmatch(line)) for line in sample)
            return "libsvm" if 2 * votes >= len(sample) else "csv", chain(seen, blocks)
    return if_one_column, iter(seen)


def exact_labels(path: FilePath, y: NDArray[np.float64], choices: Choices) -> NDArray[Any]:
    """The labels of a LIBSVM file, as text if they are classes whose digits float64 cannot hold."""
    if abs(y).max() < EXACT_INTEGERS:
        return y
    if not os.path.isfile(path):
        warn(path, "labels beyond 2^53 keep all their digits only when read from a file, not from a pipe")
        return y
    blocks = read_blocks(path, choices.encoding, choices.skip_lines)
    lines = (line.partition(b"#")[0].decode().split() for block in blocks for line in block.text.split(b"\n"))
    texts = [tokens[0] for tokens in lines if tokens]
    return strings(texts) if are_long_codes(list(set(texts)), len(texts)) else y
