"""Decompression of bzip2 on several threads.

Decompression takes several times longer than parsing. A bzip2 stream is a series of independent blocks,
each of which starts, at any bit offset, with a 48-bit marker and its own 32-bit checksum. Put between a
stream header and trailer, a block is a file that the standard library can decompress and verify.
"""

import bz2
from collections.abc import Iterator
from itertools import pairwise
from typing import IO

from optkit._support.threads import map_ahead

_BLOCK_MARKER = 0x314159265359
_END_MARKER = 0x177245385090
_MARKER_BITS = 48
_CHECKSUM_BITS = 32
_HEADER = b"BZh9"  # Declares the largest block size, so it suits every block.

# Compressed bytes searched at a time. It exceeds the largest block that a compressor writes.
_WINDOW = 1 << 21


def decompress(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the content of a seekable bzip2 file in pieces."""
    done = 0
    try:
        for piece in map_ahead(_decompress_block, _blocks(file)):
            done += len(piece)
            yield piece
    except (OSError, ValueError):
        # The file is damaged, or compressed data happened to match a marker. A sequential read tells which.
        file.seek(0)
        with bz2.open(file) as stream:
            stream.seek(done)
            while piece := stream.read(_WINDOW):
                yield piece


def _blocks(file: IO[bytes]) -> Iterator[tuple[int, int, int]]:
    """Yield each block as an integer, with its length in bits and its checksum."""
    data = b""
    ended = False
    combined = 0  # The checksum of a stream's block checksums, which shows that no block is missing.
    while more := file.read(_WINDOW):
        data += more
        ends = set(_find(_END_MARKER, data))
        marks, is_first = sorted(ends.union(_find(_BLOCK_MARKER, data))), file.tell() == len(more)
        if not marks or len(data) > 2 * _WINDOW or (is_first and marks[0] != 8 * len(_HEADER)):
            raise ValueError("a marker is missing")
        for start, stop in pairwise(marks):
            if start not in ends:
                checksum = _checksum(data, start)
                combined = ((combined << 1 | combined >> 31) & 0xFFFFFFFF) ^ checksum
                yield _bits(data, start, stop), stop - start, checksum
            elif stop == 8 * (_stream_length(start) + len(_HEADER)) and _checksum(data, start) == combined:
                combined = 0
            else:
                raise ValueError("a stream does not end as it should")
        last = marks[-1]
        ended = last in ends and _stream_length(last) == len(data) and _checksum(data, last) == combined
        data = data[last // 8 :]
    if not ended:
        raise ValueError("the last stream does not end as it should")


def _checksum(data: bytes, marker: int) -> int:
    return _bits(data, marker + _MARKER_BITS, marker + _MARKER_BITS + _CHECKSUM_BITS)


def _stream_length(end_marker: int) -> int:
    """Return the offset of the byte after the stream whose end marker is at the given bit."""
    return (end_marker + _MARKER_BITS + _CHECKSUM_BITS + 7) // 8


def _find(marker: int, data: bytes) -> Iterator[int]:
    """Yield the bit offsets at which `marker` occurs."""
    for shift in range(8):
        # Whatever its bit offset, the marker fills the five whole bytes after the byte in which it starts.
        whole_bytes = (marker << (8 - shift)).to_bytes(7)[1:6]
        at = 0
        while (at := data.find(whole_bytes, at + 1)) > 0:
            start = 8 * (at - 1) + shift
            if start + _MARKER_BITS <= 8 * len(data) and _bits(data, start, start + _MARKER_BITS) == marker:
                yield start


def _bits(data: bytes, start: int, stop: int) -> int:
    return (int.from_bytes(data[start // 8 : (stop + 7) // 8]) >> (-stop % 8)) & ((1 << (stop - start)) - 1)


def _decompress_block(block: tuple[int, int, int]) -> bytes:
    bits, length, checksum = block
    # The checksum of a stream with one block is the checksum of that block.
    bits = (((bits << _MARKER_BITS) | _END_MARKER) << _CHECKSUM_BITS) | checksum
    length += _MARKER_BITS + _CHECKSUM_BITS
    return bz2.decompress(_HEADER + (bits << (-length % 8)).to_bytes((length + 7) // 8))
