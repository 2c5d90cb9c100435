"""The text of a file as blocks of whole lines, whatever its encoding and line ends."""

import codecs
from collections.abc import Collection, Generator, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from optkit._support.limits import LINE_BYTES
from optkit.io._compression import PIECE_BYTES, read_pieces
from optkit.io._errors import DataFileError, FilePath

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: None,
}


class Block(NamedTuple):
    """Whole lines, each ending in a line feed. They are UTF-8 unless the file has an undeclared code page."""

    text: bytes
    first_line: int

    def without(self, numbers: Collection[int]) -> "Block":
        """Return the block with some lines emptied."""
        if not (ahead := {number for number in numbers if number >= self.first_line}):
            return self
        lines = enumerate(self.text.split(b"\n"), self.first_line)
        return self._replace(text=b"\n".join(b"" if number in ahead else line for number, line in lines))


def read_blocks(
    path: FilePath, encoding: str | None = None, skip_lines: Collection[int] = ()
) -> Generator[Block, None, None]:
    """Yield the lines of a file, with `skip_lines` emptied. A byte-order mark overrides `encoding`."""
    line, limit, unfinished = 1, LINE_BYTES.value, list[bytes]()
    for piece in _with_line_feeds(_as_utf8(path, read_pieces(path), encoding)):
        stop = piece.rfind(b"\n") + 1
        if sum(map(len, unfinished)) + (piece.find(b"\n") if stop else len(piece)) > limit:
            raise DataFileError(path, f"the line is longer than {LINE_BYTES}", line)
        if (nul := piece.find(b"\0")) >= 0:
            cause = "found a NUL byte: the file is damaged, or is not text (extract a tar archive first)"
            raise DataFileError(path, cause, line + piece.count(b"\n", 0, nul))
        if stop:
            yield _block(b"".join([*unfinished, memoryview(piece)[:stop]]), line).without(skip_lines)
            line += count(piece, "\n")
            unfinished.clear()
        unfinished.append(piece[stop:])
    if last := b"".join(unfinished).rstrip(b"\x1a"):  # DOS programs end a file with Ctrl-Z.
        yield _block(last + b"\n", line).without(skip_lines)


def count(text: bytes, character: str) -> int:
    """Like `bytes.count`, but several times as fast."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(character)))


def _block(text: bytes, first_line: int) -> Block:
    if not text.isascii():
        # Concatenated files have a byte-order mark at the start of each part.
        text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return Block(text, first_line)


def _as_utf8(path: FilePath, pieces: Iterator[bytes], declared: str | None) -> Iterator[bytes]:
    first = next(pieces, b"")
    if (encoding := _encoding(first, declared)) is None:
        yield from chain([first], pieces)
        return
    try:
        for text in codecs.iterdecode(chain([first], pieces), encoding):
            yield text.encode()
    except UnicodeError as error:
        raise DataFileError(path, f"the text is not valid {encoding} ({error})") from error


def _encoding(start: bytes, declared: str | None) -> str | None:
    """Return the encoding to convert from, or None to leave the bytes as they are."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared is not None:
        return declared
    # UTF-16 without a byte-order mark is recognized by its digits and separators, whose high bytes are zero.
    even, odd = start[:4096:2], start[1:4096:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) - low.count(0) > len(high) / 2:
            return encoding
    return None


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Turn CRLF and CR into LF, in pieces of bounded size."""
    after_return = False
    for whole in pieces:
        for start in range(0, len(whole), PIECE_BYTES):
            piece = whole[start : start + PIECE_BYTES]
            split_pair = after_return and piece.startswith(b"\n")
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield piece[1:] if split_pair else piece
